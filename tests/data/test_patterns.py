"""Where a pattern splits a name."""

import itertools

import pytest

from ovb.data.tables._patterns import Pattern


@pytest.mark.parametrize("files", [False, True])
@pytest.mark.parametrize(
    ("pattern", "units", "times"),
    [
        ("{unit}_{time}", ["hip_left", "hip_right", "knee_left"], ["0", "6", "12"]),
        ("{unit}_m{time}", ["left_motor", "right_motor"], ["0", "6"]),
        ("{unit}_{time}", ["hip", "left_knee"], ["baseline", "month_6", "follow_up_2"]),
        ("{unit}_{time}", ["roi_1", "roi_2"], ["pre", "post"]),
        ("{unit}_{time}", ["hip", "knee"], ["pre_op", "post_op"]),
        ("{unit}_{time}", ["P_001", "P_002"], ["2020_01_15", "2020_03_02"]),
        ("{unit}_{time}", ["hip_l", "hip_r"], ["a", "b", "c"]),
        ("{time}_{unit}", ["hip_left", "hip_right"], ["week_1", "week_2"]),
        ("{unit}{time}", ["foot", "hand"], ["0", "12"]),
        ("{unit}.{time}", ["lh.insula", "rh.insula"], ["0", "1.5"]),
        ("x/{unit}/{unit}_{time}_*.nii", ["a_b", "c"], ["x", "y"]),
    ],
)
def test_names_split_into_what_they_were_made_of(pattern, units, times, files):
    fields = [{"unit": unit, "time": time} for unit, time in itertools.product(units, times)]
    expected = {pattern.format(**own).replace("*", "run_1_T1w"): own for own in fields}
    parsed = Pattern(pattern, files)
    assert parsed.match(list(expected)) == expected
    assert not parsed.notes or units == ["hip_l", "hip_r"]


def test_a_split_that_the_names_leave_open_is_told():
    pattern = Pattern("{unit}_{time}")
    pattern.match(["a_x_p", "a_y_q", "b_x_p", "b_y_p"])
    assert "reads a_x_p as unit 'a', time 'x_p', though it could be unit 'a_x', time 'p'" in pattern.notes[0]
