import asyncio
from unittest.mock import Mock

from streamd.web import connections


def test_a_request_is_cut_off_in_time_unless_it_is_allowed_more(monkeypatch):
    async def serve():
        pool = connections.Connections(asyncio.Protocol)
        pool.admit(slow)
        pool.admit(action)
        with pool.serving(slow), pool.serving(action):
            pool.allow(action, 600)
            await asyncio.sleep(0.05)

    monkeypatch.setattr(connections, "REQUEST_SECONDS", 0.01)
    slow, action = Mock(asyncio.Transport), Mock(asyncio.Transport)
    asyncio.run(serve())
    assert (slow.abort.called, action.abort.called) == (True, False)
