import pytest

from hpcsim.errors import HpcsimError, InputError
from hpcsim.plots import style


@pytest.mark.parametrize("name", [r"$\nonsense{$", "cost $5 or $6", r"a\$b$", "_hidden", "κ", "狐"])
def test_a_name_is_drawn_as_it_is_written(name, tmp_path):
    from matplotlib import rc_context

    figure, (axes,) = style.new_figure()
    axes.plot([0, 1], label=style.plain(name))
    style.legend(axes)
    with rc_context({"svg.fonttype": "none"}):
        drawn = style.save(figure, tmp_path / "names.svg").read_text()
    assert f"{name}</text>" in drawn


@pytest.mark.parametrize("count", [1, 8, 9, 40])
def test_colours_are_distinct(count):
    assert len(set(style.colours(count))) == len(set(style.ramp(count))) == count


def test_a_picture_cannot_replace_results(tmp_path):
    results = tmp_path / "out.h5"
    results.write_text("a week of computing")
    with pytest.raises(InputError, match=r"must end in \.png"):
        style.save(style.new_figure()[0], results)
    assert results.read_text() == "a week of computing"


def test_an_unwritable_folder_gets_one_message(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(HpcsimError, match="cannot write the picture"):
        style.save(style.new_figure()[0], tmp_path / "file" / "a.png")
