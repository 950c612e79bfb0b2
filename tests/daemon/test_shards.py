import pytest

from streamd.config.errors import UserError
from streamd.config.loading import load_settings
from streamd.config.shards import Shard
from tests.series import messages, noise, stepped
from tests.services import wait_for

RULES = [{"warmup": 200}, {"match": "t/*/gap", "derive": {"difference": ["./a/power", "./b/power"]}}]
SITES = range(8)


def publish(client, start, stop):
    """Each site's derived channel needs two topics."""
    topics = [
        messages(f"t/site{site}/{unit}", power=values)
        for site in SITES
        for unit, values in (("a", stepped(seed=site)), ("b", noise(600, 100 + site)))
    ]
    client.publish([message for minute in list(zip(*topics, strict=True))[start:stop] for message in minute])


def states(daemons, samples):
    def merged():
        return [each for daemon in daemons for each in daemon.channels().values() if each["samples"] == samples]

    wait_for(lambda: len(merged()) >= 3 * len(SITES))
    return sorted(merged(), key=lambda channel: channel["name"])


def test_two_shards_give_the_alerts_of_one_instance_and_split_again_from_backups(broker, daemon_with, cli):
    client, listener = broker.client(), broker.client("sharded")
    sink = [{"type": "mqtt", "topic": "sharded"}]
    whole = daemon_with("whole", channels=RULES).start()
    halves = [daemon_with(f"{n}of2", channels=RULES, shard=f"{n}/2", sinks=sink).start() for n in (1, 2)]
    publish(client, 0, 350)
    assert states(halves, 350) == states([whole], 350)
    assert all(half.channels() for half in halves)
    wait_for(lambda: len(listener.records) == 2 * len(SITES))

    quarters = []
    for number, half in enumerate(halves, 1):
        half.stop()
        other = daemon_with(f"{number + 2}of4", channels=RULES, shard=f"{number + 2}/4", sinks=sink)
        (other.folder / "state").mkdir()
        assert cli("backup", other.folder / "state/streamd.db", "--config", half.config).status == 0
        half.configure(shard=f"{number}/4")
        quarters += [half.start(ready=False), other.start(ready=False)]
    for quarter in quarters:
        quarter.wait_until_ready()
    publish(client, 350, 600)
    assert states(quarters, 600) == states([whole], 600)
    wait_for(lambda: len(listener.records) >= 4 * len(SITES))
    assert sorted(listener.records, key=str) == sorted(whole.records(), key=str)


def test_the_hash_is_even_and_never_changes():
    owners = [[n for n in range(1, 5) if Shard(n, 4, None).owns(f"t/{topic}")] for topic in range(4000)]
    assert all(900 < owners.count([n]) < 1100 for n in range(1, 5))
    assert owners[:8] == [[4], [1], [2], [4], [2], [4], [3], [2]]


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"shard": "3/2"}, "must look like 2/4"),
        ({"shard": "1/2", "channels": [{"mode_from": "./mode"}]}, "set shard_levels"),
        ({"shard": "1/2", "shard_levels": 3, "channels": RULES}, "would part channels"),
        ({"inputs": [{"topic": "$share/all/t/#"}]}, "use `shard`"),
    ],
)
def test_what_would_split_a_channel_from_its_inputs_is_refused(settings, complaint):
    with pytest.raises(UserError, match=complaint):
        load_settings(None, settings)
