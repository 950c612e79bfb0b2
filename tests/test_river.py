import copy
import math
import pickle

import pytest
from river import base, checks, drift, linear_model

from streamd.river import ShiftDetector, VarianceDetector
from tests.series import stepped


def drifts(detector, values):
    return [index for index, value in enumerate(values) if (detector.update(value), detector.drift_detected)[1]]


def test_each_change_is_one_drift_and_nan_does_not_blind_it():
    values = stepped(2400, 800, 1600, 4)
    values[600] = math.nan
    assert [index // 20 for index in drifts(ShiftDetector(), values)] == [40, 80]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda detector: pickle.loads(pickle.dumps(detector))])
def test_a_copy_goes_on_as_the_original_does(duplicate):
    values, original = stepped(2400, 800, 1600, 4), ShiftDetector()
    drifts(original, values[:1000])
    other = duplicate(original)
    assert other.alert == original.alert
    assert drifts(other, values[1000:]) == drifts(original, values[1000:]) != []


@pytest.mark.parametrize("detector", [ShiftDetector, VarianceDetector])
def test_rivers_own_checks(detector):
    assert len(list(checks.yield_checks(detector()))) > 5
    checks.check_estimator(detector())


@pytest.mark.parametrize(
    ("model", "status"),
    [
        ("{river: ADWIN, params: {delta: 0.01, clock: 16}}", 0),
        ("{river: PageHinkley, params: {threshold: 20.5, mode: up}}", 0),
        ("{river: PageHinkley, params: {threshold: high}}", 2),
        ("{river: KSWIN, params: {alpha: 7}}", 2),
        ("{river: KSWIN, params: {window_size: 1000, stat_size: 600}}", 2),
        ("{river: ADWIN, params: {clock: 0}}", 2),
    ],
)
def test_params_reach_river_as_numbers_and_bad_ones_are_refused(cli, tmp_path, model, status):
    (config := tmp_path / "model.yaml").write_text(f"channels: [{{model: {model}, disable: [shift, variance]}}]")
    (data := tmp_path / "data.csv").write_text("time,x\n" + "".join(f"{n},{x}\n" for n, x in enumerate(stepped())))
    assert cli("check-config", config).status == status
    assert ("looks unusual" in cli("replay", data, "--config", config).out) == (status == 0)


def test_they_are_river_detectors():
    for detector in (ShiftDetector(warmup=100, direction="up"), VarianceDetector(warmup=100)):
        assert isinstance(detector, base.DriftDetector)
        assert detector.clone().warmup == 100
    model = drift.DriftRetrainingClassifier(
        linear_model.LogisticRegression(), ShiftDetector(), train_in_background=False
    )
    for number in range(50):
        model.learn_one({"x": number % 2 - 0.5}, number % 2 == 1)
    assert model.predict_one({"x": 0.5})
