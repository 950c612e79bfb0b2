import pytest

from streamd.config.settings import Settings
from streamd.daemon.background import Background
from streamd.notify.destinations import destinations
from streamd.notify.notifier import Notifier
from streamd.notify.worker import Office
from streamd.store.alerts import AlertLog, record_alert
from streamd.store.database import Database
from streamd.store.ledger import FileLedger
from tests.notify.alerts import IDENTITY, WATCHER


@pytest.fixture
def deliver(running, tmp_path):
    """Queues alerts and starts the sinks, or goes on with those that there are; returns their workers."""
    database, background = running(Database(tmp_path / "state")), Background()
    notifier = Notifier(Office(AlertLog(database), running(FileLedger(tmp_path / "state")), WATCHER), [])

    def start(alerts, *sinks):
        settings = Settings.model_validate({"sinks": sinks, "state_dir": tmp_path / "state"})
        notifier.destinations = destinations(settings, IDENTITY) if sinks else notifier.destinations
        with database.transaction() as connection:
            for alert in alerts:
                record_alert(connection, alert, notifier.route(alert), shelved=False)
        if sinks:
            background.run(notifier.configure(notifier.destinations, settings, IDENTITY))
        background.soon(notifier.wake, False)
        return [notifier.workers[destination.id] for destination in notifier.destinations]

    start.stop = lambda: background.run(notifier.stop(0))
    yield start
    start.stop()
    background.stop()
