import pandapower as pp
import pytest

from pp_lineid.compare import compare_methods
from pp_lineid.errors import MeasurementError, OptionError
from pp_lineid.methods import PARAMS_OF_METHOD
from tests.methods.cases import fit, is_same_net
from tests.papers.grammatikos import campaign, gridlab


def test_every_method_gets_a_row_and_nothing_is_written():
    net, table = gridlab(), campaign(noisy=True)
    comparison = compare_methods(net, table)
    assert set(comparison.index) == set(PARAMS_OF_METHOD)
    assert comparison.error_after_pu.is_monotonic_increasing
    assert (comparison.error_after_pu < 0.5 * comparison.error_before_pu).all()
    assert (comparison.seconds > 0).all()
    assert comparison.would_write.all()
    assert comparison.error_after_pu["tls"] == fit(net, table, "tls").error_after_pu
    assert is_same_net(net, gridlab())


def test_methods_that_do_not_apply_are_left_out_with_their_reason(tmp_path):
    net = gridlab()
    pp.create_line_from_parameters(net, 0, 2, 1.0, 300.0, 200.0, 0.0, 0.1)
    campaign().to_csv(tmp_path / "readings.csv", index=False)
    comparison = compare_methods(
        net, tmp_path / "readings.csv", methods=["trr", "ols", "tls"], lines=iter([2])
    )
    assert comparison.n_estimated.to_dict() == {"ols": 1, "tls": 1}
    assert "radial" in comparison.attrs["skipped"]["trr"]


def test_bad_input_is_an_error_and_not_an_empty_table():
    net, table = gridlab(), campaign()
    with pytest.raises(MeasurementError, match="bus 99"):
        compare_methods(net, table.replace({"element": {3: 99}}))
    with pytest.raises(OptionError, match="Did you mean 'newton'"):
        compare_methods(net, table, methods=["newtn"])
    with pytest.raises(OptionError, match="no argument write"):
        compare_methods(net, table, write=True)
