"""An axial slice view, drawn off screen by Slicer's own libraries."""

import slicer
import vtk
from vtk.util import numpy_support

from . import log


class SliceView:
    """Shows a volume, and every segmentation in the scene."""

    def __init__(self, application, volume, size):
        scene, self.size = application.scene, size
        slicer.vtkMRMLSliceNode.AddDefaultSliceOrientationPresets(scene)
        self.logic = slicer.vtkMRMLSliceLogic()
        self.logic.SetMRMLApplicationLogic(application.logic)
        self.logic.SetMRMLScene(scene)
        self.node = self.logic.AddSliceNode("Red")
        self.node.SetOrientationToAxial()
        self.logic.ResizeSliceNode(*size)
        self.logic.GetSliceCompositeNode().SetBackgroundVolumeID(volume.GetID())

        self._mapper = vtk.vtkImageMapper(color_window=255, color_level=127.5)
        actor = vtk.vtkActor2D(mapper=self._mapper)
        actor.GetProperty().SetDisplayLocationToBackground()
        renderer = vtk.vtkRenderer()
        renderer.AddViewProp(actor)
        log.check()
        self.window = vtk.vtkRenderWindow(off_screen_rendering=True, size=size)
        self.window.AddRenderer(renderer)
        self._interactor = vtk.vtkGenericRenderWindowInteractor(render_window=self.window)
        self.window.Render()
        log.take()  # VTK warns when it finds no X server, before it turns to EGL

        factory = slicer.vtkMRMLSliceViewDisplayableManagerFactory.GetInstance()
        factory.SetMRMLApplicationLogic(application.logic)
        if not factory.IsDisplayableManagerRegistered("vtkMRMLSegmentationsDisplayableManager2D"):
            factory.RegisterDisplayableManager("vtkMRMLSegmentationsDisplayableManager2D")
        self._managers = factory.InstantiateDisplayableManagers(renderer)
        self._managers.SetMRMLDisplayableNode(self.node)

    def aim(self, centre, height):
        """Centre the view on a point in RAS, and show so many mm from top to bottom."""
        self.node.JumpSliceByCentering(*centre)
        self.node.SetFieldOfView(height * self.size[0] / self.size[1], height, 1)

    def pixels(self):
        """Return what is on screen, as rows of RGB from the top."""
        self._mapper.SetInputConnection(self.logic.GetImageDataConnection())
        self.window.Render()
        grabber = vtk.vtkWindowToImageFilter(input=self.window)
        grabber.Update()
        flat = numpy_support.vtk_to_numpy(grabber.GetOutput().GetPointData().GetScalars())
        return flat.reshape(*self.size[::-1], 3)[::-1].copy()
