"""Plots three schemes' completion times on a GScale with its real distances, while one link is down."""

import pandas as pd

from quickcast_app.simulation import simulate

failure = [{"time": 100, "event": "down", "source": "dc3", "target": "dc6"}]
result = simulate(
    "gscale", scheme=["dccast", "quickcast", "quickcast-plus"], slots=500, delay="geo", events=failure
)

times = pd.DataFrame(result.rows).pivot_table("completion", index=["id", "receiver"], columns="scheme")
print(times.mean())
axes = times.quantile([share / 100 for share in range(101)]).plot(xlabel="Share of receivers", ylabel="Slots")
axes.figure.savefig("completion.png")
