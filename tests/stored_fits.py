"""A small fit of each kind, and what its methods give. tests/stored holds some of them."""

import pandas as pd
from support import small_models

import jaxspatial as js
from jaxspatial.models.cost import simulate as ces


def _columbus():
    data, w = js.datasets.columbus()
    return js.SpatialRegression("CRIME ~ INC + HOVAL", data, weights=w, unit="POLYID").fit()


def _panel():
    data, w = js.SpatialFrontier.simulate(36, 4)
    data["year"] = pd.PeriodIndex.from_ordinals(data["year"], freq="Q")
    place = {"weights": w, "unit": "firm", "time": "year"}
    return js.SpatialRegression("y ~ x", data, **place, error=True, effects="two_way").fit()


def _distance():
    data, w = js.SpatialFrontier.simulate(36, 4)
    return js.MinimumDistancePanel("y ~ x", data, weights=w, unit="firm", time="year").fit()


def cost_system(**options):
    options = {"region": js.Box(dict.fromkeys(ces.PRICES, (0.8, 1.25))), **options}
    data = ces.simulate(40).set_axis(pd.period_range("1980", periods=40, freq="Y", name="year"))
    return js.CostSystem(data, prices=ces.PRICES, quantities=ces.QUANTITIES, **options)


def _load():
    data = js.TripleDifference.simulate(14, effect=-0.05)
    local = data["time"].dt.tz_convert("Australia/Melbourne")
    local -= pd.to_timedelta(30 * (data["region"] == "west"), "min")
    data = data[(local.dt.minute == 0) & (local.dt.hour % 4 == 0)]  # for a small covariance
    zones = {"east": "Australia/Melbourne", "west": "Australia/Adelaide"}
    place = {"time": "time", "region": "region", "treated": "treated", "timezone": zones}
    place["control_window"] = ("12:00", "16:00")
    return js.TripleDifference("load ~ C(region) + C(year)", data, **place).fit(trend=True)


FITS = {
    "plain": lambda: small_models()["ivcar"].fit(),
    "regression": _columbus,
    "panel": _panel,
    "distance": _distance,
    "cost": lambda: cost_system().fit(),
    "load": _load,
}


def answers(fit):
    """The results of a fit's methods. The first is particular to its class."""
    own = []
    if isinstance(fit, js.SpatialFit):
        own = [fit.impacts(), fit.multipliers(), fit.residuals(), fit.fitted_values()]
        is_panel = fit.residuals().index.nlevels > 1
        own.append(fit.district_effects() if is_panel else js.stats.breusch_pagan(fit))
    elif isinstance(fit, js.MinimumDistanceFit):
        own = [fit.elasticities(total=True), fit.by_period(), fit.specification_test()]
    elif isinstance(fit, js.CostFit):
        own = [fit.elasticity_table(), fit.predict(), fit.sigma, fit.violations(), fit.regularity]
        own += [fit.elasticities(pd.Period("1990"), observed=True), fit.certify().status]
    elif isinstance(fit, js.LoadFit):
        own = [fit.total(), fit.effects(), fit.trend(), fit.simulate_total(9), fit.test_savings(0)]
    wald = js.stats.wald(fit, {fit.params.index[1]: 0})
    return [*own, fit.summary(), fit.cov, fit.loglik, fit.notes, repr(fit), wald]
