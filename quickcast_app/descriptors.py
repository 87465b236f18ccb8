"""The limit on open files, which an agent, the controller and the lab each outgrow."""

import resource


def allow_most_open_files() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
