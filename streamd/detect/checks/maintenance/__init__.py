"""Warns that a drift will reach a limit within the lead time."""

from streamd.config.rules import Rule
from streamd.detect.checks.check import Check
from streamd.detect.checks.maintenance.drift import step_forecast
from streamd.detect.checks.maintenance.messages import tell
from streamd.detect.checks.maintenance.state import MaintenanceWatch, drop_forecast
from streamd.detect.checks.sample import Sample
from streamd.detect.compiling.compiled import kernel
from streamd.detect.episode import Episode, resolve
from streamd.detect.learning import phase as phases
from streamd.detect.learning.budget import Budget


@kernel
def _episode(watch: MaintenanceWatch) -> Episode:
    return watch.maintenance.episode


@kernel
def _observe(watch: MaintenanceWatch, budget: Budget, sample: Sample) -> bool:
    sample.wearing = watch.maintenance.episode.firing and phases.is_measured(watch.baseline.phase)
    return False


@kernel
def _abandon(watch: MaintenanceWatch, ending: int) -> None:
    resolve(watch.maintenance.episode, ending, watch.maintenance.level)
    watch.maintenance.due = 0.0  # the next forecast says whether it still holds


def _retune(watch: MaintenanceWatch, before: Rule, rule: Rule) -> bool:
    state = watch.maintenance
    if (rule.lead_time, rule.limits, rule.strategy) != (before.lead_time, before.limits, before.strategy):
        watch.trend.fitted = state.due = 0.0
        drop_forecast(state)
    side, direction = ("high", 1) if state.direction > 0 else ("low", -1)
    was, now_is = getattr(before.limits, side), getattr(rule.limits, side)
    widened = was is not None and (now_is is None or direction * (now_is - was) > 0)  # it comes again if that is near
    return widened or not watch.tuning.watch_trend


CHECK = Check(
    kind="maintenance_due",
    state=MaintenanceWatch,
    episode=_episode,
    judges_residual=True,
    observe=_observe,
    look_ahead=step_forecast,
    abandon=_abandon,
    retune=_retune,
    is_mended=lambda watch: watch.maintenance.life_began > watch.maintenance.episode.onset,
    tell=tell,
    tell_return=lambda watch, wording: f"is no longer heading for its limit; it stands {wording.at_level()}",
)
