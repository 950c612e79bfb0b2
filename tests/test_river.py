import math

from river import base, drift, linear_model

from streamd.river import ShiftDetector, VarianceDetector
from tests.series import stepped


def drifts(detector, values):
    return [index for index, value in enumerate(values) if (detector.update(value), detector.drift_detected)[1]]


def test_each_change_is_one_drift_and_nan_does_not_blind_it():
    values = stepped(2400, 800, 1600, 4)
    values[600] = math.nan
    assert [index // 20 for index in drifts(ShiftDetector(), values)] == [40, 80]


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
