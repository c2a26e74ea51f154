"""What can vary in a netlist, beside the parts that a design chooses."""

from collections.abc import Sequence

from jaxflopt._external.managed import Varying
from jaxflopt._problem.by_name import listed
from jaxflopt.spice._reading.netlist import Variant
from jaxflopt.spice._reading.slots import Slot
from jaxflopt.spice._running.draws import Draws
from jaxflopt.spice._running.settings import Setting


class VaryingNetlist(Varying):
    """Under one condition."""

    def __init__(self, variant: Variant, draws: Draws, setting: Setting) -> None:
        self._variant, self._draws, self._setting = variant, draws, setting

    def draws(self) -> dict[str, str]:
        slots = (slot for own in self._setting.slots(self._variant) for slot in own)
        return self._draws.in_use({slot.param for slot in slots})

    def parts_named(self, key: str, chosen: Sequence[str]) -> list[str]:
        slots = self._variant.slots
        taken = {slot.place for name in chosen if (slot := slots.named(str(name)))}
        return [slot.name for slot in slots.devices(key) if slot.place not in taken]

    def remarks(self, toleranced: Sequence[str], are_drawn: bool) -> list[str]:
        slots = filter(None, map(self._variant.slots.named, toleranced))
        shared = self._draws.shared() if are_drawn else []
        return [
            *filter(None, map(self._on_moving_together, slots)),
            *[_ONE_SHIFT.format(listed(sorted(shared)))] * bool(shared),
        ]

    def _on_moving_together(self, slot: Slot) -> str:
        usage = self._variant.usage
        readers = usage.readers(slot.scope, slot.param) if slot.param else []
        if len(readers) > 1:
            devices = listed([card.text.split()[0] for card in readers])
            return _TOGETHER.format(name=slot.name, devices=devices)
        return _IN_EACH.format(name=slot.name) * (len(usage.scopes.get(slot.scope, ())) > 1)


_TOGETHER = (
    "Warning: {devices} move together, since the tolerance is on {name}, which they share. If they "
    "are separate parts, give each its own tolerance instead."
)
_IN_EACH = (
    "Warning: all the instances of {name} move together, since they share its tolerance. If they "
    "are separate parts, write a draw such as {{mc(1k, 0.01)}} in the subcircuit instead."
)
_ONE_SHIFT = (
    "The draw in .param {} is made once for each build, and shifts all that use it alike; plain "
    "ngspice would draw again at each use."
)
