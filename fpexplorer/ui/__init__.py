"""The dashboard and the notebook displays. Only this package imports Panel, Bokeh or HoloViews."""
