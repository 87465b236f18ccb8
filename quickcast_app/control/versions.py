"""What an agent of the first release can take part in."""

from quickcast_app.control.model import Order

_OPTIONS = ("delete", "atomic", "basis", "compress")
_SELECTION = ("exclude", "follow_links")


def refusal(order: Order, host: str, asking: bool = True) -> str | None:
    """Why such an agent at `host` cannot do its part. A dry run can go on without `asking` it."""
    options, selection = order.options, order.options.selection
    if selection.within and host == order.source:  # a receiver follows no link
        return f"the agent at {host} is too old to keep to a token's paths; upgrade it"
    needs = [name for name in _OPTIONS if getattr(options, name)]
    needs += [name for name in _SELECTION if getattr(selection, name)]
    needs += ["files"] if selection.files is not None else []
    needs += (
        [options.purpose] if options.purpose == "verify" or (options.purpose == "dry_run" and asking) else []
    )
    return f"the agent at {host} is too old for `{needs[0]}`; upgrade it" if needs else None
