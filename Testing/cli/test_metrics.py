"""The measures, against SimpleITK and closed forms."""

import math

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import gpuseg
from gpuseg import metrics

SPACING = (2.5, 0.7, 1.1)


def blob(seed, shape=(14, 20, 18)):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2)
    return np.pad(noise > 0.01, 1)


def as_itk(segment):
    image = sitk.GetImageFromArray(segment.astype(np.uint8))
    image.SetSpacing(SPACING[::-1])
    return image


def itk_distances(source, target):
    contour = [sitk.LabelContour(as_itk(s), fullyConnected=False) for s in (source, target)]
    distance = sitk.SignedMaurerDistanceMap(contour[1], squaredDistance=False, useImageSpacing=True)
    on_source = sitk.GetArrayFromImage(contour[0]) > 0
    return np.maximum(sitk.GetArrayFromImage(distance)[on_source], 0)


@pytest.mark.parametrize("seed", range(5))
def test_measures_equal_simpleitk(seed):
    result, reference = blob(seed), blob(seed + 100)
    overlap = sitk.LabelOverlapMeasuresImageFilter()
    overlap.Execute(as_itk(result), as_itk(reference))
    outside = sitk.LabelOverlapMeasuresImageFilter()
    outside.Execute(as_itk(~result), as_itk(~reference))
    sizes = sitk.LabelShapeStatisticsImageFilter()
    sizes.Execute(as_itk(result))
    there, back = itk_distances(result, reference), itk_distances(reference, result)

    scores = gpuseg.metrics.score(result, reference, SPACING)

    assert scores.dice == pytest.approx(overlap.GetDiceCoefficient())
    assert scores.jaccard == pytest.approx(overlap.GetJaccardCoefficient())
    assert scores.sensitivity == pytest.approx(1 - overlap.GetFalseNegativeError())
    assert scores.specificity == pytest.approx(1 - outside.GetFalseNegativeError())
    assert scores.volume_ml == pytest.approx(sizes.GetPhysicalSize(1) / 1000)
    assert scores.average_surface_distance_mm == pytest.approx(np.r_[there, back].mean(), 1e-5)
    assert scores.hausdorff_95_mm == pytest.approx(
        max(np.percentile(there, 95), np.percentile(back, 95)), 1e-5
    )
    assert metrics.hausdorff(result, reference, SPACING) == scores.hausdorff_95_mm
    assert metrics.average_surface_distance(result, reference, SPACING) == pytest.approx(
        scores.average_surface_distance_mm
    )


def test_full_hausdorff_of_a_shifted_box_is_the_shift_in_mm():
    box = np.zeros((12, 9, 9), bool)
    box[2:6, 2:7, 2:7] = True
    assert metrics.hausdorff(box, np.roll(box, 3, 0), SPACING, percentile=100) == 7.5


def test_a_single_slice_is_measured_by_its_outline():
    result, reference = blob(1)[7], blob(2)[7]
    flat = metrics.average_surface_distance(result, reference, SPACING[1:])
    assert flat > 0
    assert metrics.average_surface_distance(result[None], reference[None], SPACING) == flat


def test_empty_segments_score_without_nan():
    nothing, something = np.zeros_like(blob(0)), blob(0)
    assert metrics.score(nothing, nothing) == metrics.Scores(1, 1, 1, 1, 0, 0, 0, 0)
    for pair in ((nothing, something), (something, nothing)):
        scores = metrics.score(*pair)
        assert scores.dice == 0
        assert scores.average_surface_distance_mm == scores.hausdorff_95_mm == math.inf


@pytest.mark.parametrize("count", [3, 5, 12])
def test_staple_equals_simpleitk(count):
    random = np.random.default_rng(count)
    truth = blob(count)
    outlines = [truth ^ (random.random(truth.shape) < 0.03 + 0.02 * n) for n in range(count)]
    peer = sitk.STAPLEImageFilter()
    expected = sitk.GetArrayFromImage(peer.Execute([as_itk(outline) for outline in outlines]))

    consensus = metrics.staple(outlines)

    np.testing.assert_allclose(consensus.probability, expected, atol=1e-4)
    np.testing.assert_allclose(consensus.sensitivity, peer.GetSensitivity(), atol=1e-4)
    np.testing.assert_allclose(consensus.specificity, peer.GetSpecificity(), atol=1e-4)
    assert metrics.sensitivity(outlines[1], consensus) == pytest.approx(consensus.sensitivity[1])
    assert metrics.specificity(outlines[1], consensus) == pytest.approx(consensus.specificity[1])


@pytest.mark.parametrize("segment", [blob(3), np.zeros((4, 4)), np.ones((4, 4))])
def test_staple_of_equal_outlines_is_that_outline(segment):
    consensus = metrics.staple([segment] * 3)
    np.testing.assert_array_equal(consensus.probability, segment)
    np.testing.assert_array_equal(consensus.segment, segment)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: metrics.dice(np.ones((2, 3)), np.ones((3, 2))), "shapes differ"),
        (lambda: metrics.dice(np.full((2, 2), np.nan), np.ones((2, 2))), "NaN"),
        (lambda: metrics.hausdorff(blob(0), blob(1), (1, 1)), "spacing"),
        (lambda: metrics.hausdorff(blob(0), blob(1), percentile=101), "percentile"),
        (lambda: metrics.staple([blob(0)]), "at least two"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        call()
