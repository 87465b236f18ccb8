import asyncio
import threading

from quickcast_app.agent.threads import THREADS, Threads


def test_a_full_queue_holds_up_no_other_and_draining_waits_for_jobs_that_follow():
    async def work():
        threads, gate, running, answers = Threads(), threading.Event(), set(), []

        def scan():
            running.add(threading.get_ident())
            return gate.wait()

        def written(result, error):
            answers.append(type(error))
            gate.set()

        def scanned(result, error):
            threads.submit("read", lambda: "read", lambda result, error: answers.append(result))

        for _ in range(64):
            threads.submit("scan", scan, scanned)
        threads.submit("write", lambda: 1 / 0, written)
        await threads.drain()
        assert answers == [ZeroDivisionError, *["read"] * 64]
        assert len(running) <= THREADS["scan"]

    asyncio.run(work())
