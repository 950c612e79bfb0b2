import json

import yaml

from streamd.config.settings import Settings


def test_the_published_scenario(cli, tmp_path):
    result = json.loads(cli("plan", "--example", "--runs", 50, "--output", "json", "--plot", tmp_path / "cost.png").out)
    by_name = {each["strategy"]: each for each in result["strategies"]}
    # A life lasts 250 + 60 · ln(3) / 0.2 hours on average, and its repair 100 more.
    assert abs(by_name["run_to_failure"]["cost_rate"] / (500 / 679.6) - 1) < 0.04
    assert by_name["adaptive"]["saving"] >= 0.794
    assert by_name["adaptive"]["availability"] > by_name["run_to_failure"]["availability"]
    assert 163 < by_name["fixed"]["threshold"] < 175
    assert (tmp_path / "cost.png").read_bytes().startswith(b"\x89PNG")


def test_the_printed_rule_can_be_pasted(cli):
    flags = "--level 1.2 --noise 0.01 --limit 1.5 --onset 5d 20d --speed 0.001 0.01 --runs 30"
    costs = "--maintenance-cost 1 --maintenance-time 4h --repair-cost 20 --repair-time 2d"
    out = cli("plan", *flags.split(), *costs.split()).out
    (rule,) = Settings.model_validate(yaml.safe_load(out[out.index("channels:") :])).channels
    assert (rule.limits.high, rule.lead_time) == (1.5, 4 * 3600)


def test_what_is_missing_or_too_large_is_named(cli):
    assert "--repair-cost" in (missing := cli("plan", "--level", 1)).err
    assert "lower --runs" in (large := cli("plan", "--example", "--interval", "1s")).err
    assert missing.status == large.status == 2
