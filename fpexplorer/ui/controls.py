"""Widgets that act on a session and follow it."""

from collections.abc import Callable
from typing import Any, Protocol

import panel as pn
import panel_material_ui as mui

from fpexplorer.ui.session import Session


class Act(Protocol):
    """Wraps an action as a widget's callback: it locks the session, reports a mistake, and redraws."""

    def __call__(self, action: Callable[[Any], object]) -> Callable[..., None]: ...


class Part:
    """A piece of the screen. `follow` brings it up to date; what it sets there does not count as the visitor's act."""

    layout: pn.viewable.Viewable

    def __init__(self, session: Session, act: Act) -> None:
        self.session, self.act = session, act

    def follow(self) -> None:
        """Most parts have something to keep in step."""

    def button(self, label: str, action: Callable[[], object], **options: Any) -> mui.Button:
        style = {
            "variant": "outlined",
            "size": "small",
            "margin": (3, 4),
            "sx": {"textTransform": "none", "fontSize": 14},
        }
        return mui.Button(label=label, on_click=self.act(lambda _: action()), **style | options)

    def bind(self, widget: Any, action: Callable[[Any], object]) -> Any:
        widget.param.watch(self.act(action), "value")
        return widget


FIELD: dict[str, Any] = {"size": "small", "sizing_mode": "stretch_width", "margin": (7, 6)}


def column(*parts: object, **options: Any) -> pn.Column:
    return pn.Column(*parts, **{"sizing_mode": "stretch_width", "margin": 0} | options)


def row(*parts: object) -> pn.FlexBox:
    return pn.FlexBox(*parts, sizing_mode="stretch_width", margin=0, align_items="center")
