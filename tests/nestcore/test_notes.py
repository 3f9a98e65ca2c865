from nestcore.notes import advice, option, python_wording


def words():
    return option("max-iter"), option("optimizer", "auto"), option("tol", 0), advice("give --drop", "drop it")


def test_options_are_named_as_the_caller_knows_them():
    with python_wording():
        assert words() == ("max_iter", "solver='auto'", "tol=0", "drop it")
    assert words() == ("--max-iter", "--optimizer auto", "--tol 0", "give --drop")
