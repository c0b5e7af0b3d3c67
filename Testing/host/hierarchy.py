"""The rows of the Data module, which Slicer's Qt plug-ins keep and save with the scene."""

import slicer
import vtk

from . import log


def maintain(scene):
    """Give each segmentation a row, unless it is hidden. Slicer then logs errors for it."""
    scene.AddObserver(scene.NodeAddedEvent, _on_added)
    scene.AddObserver(scene.NodeAboutToBeRemovedEvent, _on_removal)


def rows(scene):
    """Return the names of all rows."""
    tree, items = scene.GetSubjectHierarchyNode(), vtk.vtkIdList()
    tree.GetItemChildren(tree.GetSceneItemID(), items, True)
    return [tree.GetItemName(items.GetId(n)) for n in range(items.GetNumberOfIds())]


@vtk.calldata_type(vtk.VTK_OBJECT)
def _on_added(scene, _event, node):
    if not isinstance(node, slicer.vtkMRMLSegmentationNode) or scene.IsImporting():
        return
    if node.GetHideFromEditors():
        log.record(f"Unable to find subject hierarchy item for segmentation node {node.GetName()}")
    else:
        tree = scene.GetSubjectHierarchyNode()
        tree.CreateItem(tree.GetSceneItemID(), node)


@vtk.calldata_type(vtk.VTK_OBJECT)
def _on_removal(scene, _event, node):
    if isinstance(node, slicer.vtkMRMLSegmentationNode) and not scene.IsClosing():
        tree = scene.GetSubjectHierarchyNode()
        if item := tree.GetItemByDataNode(node):
            for segment in node.GetSegmentation().GetSegmentIDs():  # each has a row below it
                node.GetSegmentation().RemoveSegment(segment)
            tree.RemoveItem(item, False, False)
