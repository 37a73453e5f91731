"""The examples that write their own training loop find the known optimum."""

import io
from contextlib import redirect_stdout

from examples import own_loop, own_loop_continuous


def check_a_loop_of_ones_own_earns_11_on_the_bet() -> None:
    with redirect_stdout(io.StringIO()) as printed:
        report = own_loop.main()
    assert report.var == 11, report.var
    assert "[1 0]" in printed.getvalue()


def check_the_newsvendor_orders_for_the_quantile_and_not_for_the_mean() -> None:
    with redirect_stdout(io.StringIO()):
        var = own_loop_continuous.main().var
    assert var is not None and 0.2 < var <= 0.26, var  # The best is 0.25, and the best mean's order earns 0.
