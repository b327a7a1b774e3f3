"""The example that trains a network."""

from torchpandora.examples import learn_from_features


def test_the_example_network_pays_less_than_any_fixed_order_on_unseen_rounds(capsys):
    paid = learn_from_features.main()
    assert paid.network < 0.9 * paid.best_fixed_plan
    assert f"{paid.network:.2f}" in capsys.readouterr().out
