"""What the families tell everything that works across them."""

import pytest
from stress.runner import FAMILIES

import jaxspatial as js
from jaxspatial.cases.family import Family
from jaxspatial.cases.registry import Gathered, families


@pytest.mark.parametrize("folder", families())
def test_every_family_has_a_stress_module(folder):
    assert families()[folder].stress in FAMILIES


@pytest.mark.parametrize("folder", families())
def test_a_benchmarked_sampler_is_also_calibrated_and_run_in_every_way(folder):
    family = families()[folder]
    assert bool(family.benchmarks) == bool(family.trials) == bool(family.small)


def test_two_families_cannot_share_a_name(monkeypatch):
    twins = dict.fromkeys("ab", Family(stress="", designs={"same": print}))
    monkeypatch.setattr("jaxspatial.cases.registry.families", lambda: twins)
    with pytest.raises(ValueError, match="same"):
        list(Gathered(lambda family: family.designs))


def test_stored_sweeps_know_the_contract_by_its_module():
    assert js.sweep.Sample.__module__ == js.sweep.Estimate.__module__ == "jaxspatial.sweep.contract"
