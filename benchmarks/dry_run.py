"""How close a dry run's estimate comes to the time that the transfer then takes.

quickcast lab up gscale && python benchmarks/dry_run.py
"""

import random
import statistics

from quickcast_app.client import Client, TransferRequest

ROUNDS, RECEIVERS = 8, 5


def main() -> None:
    client, pick = Client(), random.Random(1)
    sites = [site.name for site in client.topology().sites]

    def request() -> TransferRequest:
        source, *receivers = pick.sample(sites, 1 + RECEIVERS)
        return TransferRequest(source, receivers, size=pick.randint(2_000_000, 6_000_000))

    for others in (0, 4):
        ratios = []
        for _ in range(ROUNDS):
            earlier = [client.submit(request()) for _ in range(others)]
            for transfer in earlier:
                next(now for now in client.watch(transfer.id) if now.state != "pending")
            measured = request()
            estimate = client.plan(measured).duration
            done = client.wait(client.submit(measured).id)
            assert estimate and done.finished
            ratios.append((done.finished - done.submitted) / estimate)
            for transfer in earlier:
                client.wait(transfer.id)
        spread = f"median {statistics.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}"
        print(f"{client.health().scheme} beside {others} others: time taken / estimate has {spread}")


if __name__ == "__main__":
    main()
