"""All who act in a story, and the step that each name in a plot stands for."""

from functools import partial

from tests.simulation.steps.accidents import DiskAccidents, StateAccidents
from tests.simulation.steps.changes import Changes
from tests.simulation.steps.commands import Commands
from tests.simulation.steps.ending import Ending
from tests.simulation.steps.liars import Liars
from tests.simulation.steps.mounts import Mounts
from tests.simulation.steps.operator import Operator
from tests.simulation.steps.planning import plan
from tests.simulation.steps.processes import Processes
from tests.simulation.steps.programs import Programs
from tests.simulation.steps.restoring import Restoring
from tests.simulation.steps.slips import Slips
from tests.simulation.steps.twins import Twins
from tests.simulation.world.disks import Ailment

_PROGRAMS = ("change", "save", "sync", "churn", "discard", "flood", "pour", "snapshot", "read")


class Cast:
    """`groups` are those of the plot."""

    def __init__(self, site, promises, verdicts, safety, progress, groups):
        self._site, self._promises, self._verdicts = site, promises, verdicts
        self.processes = processes = Processes(site, promises, safety, progress)
        self.mounts = mounts = Mounts(
            site,
            promises,
            progress,
            processes,
            sleep_s=10 * ("sleep" in groups),
            checks="scrubbing" in groups,
        )
        self.programs = programs = Programs(site, promises, safety, progress, processes, mounts)
        self.commands = commands = Commands(site, promises, safety, progress, processes, mounts)
        self.changes = changes = Changes(site, promises, progress, commands, groups=groups)
        self.operator = Operator(site, promises, progress, mounts, programs, commands, changes)
        self.disk_accidents = accidents = DiskAccidents(site, promises)
        self.state_accidents = StateAccidents(site)
        self.liars = Liars(site, promises, verdicts)
        self.twins = Twins(site, promises, verdicts, processes, mounts, programs, changes)
        self.slips = Slips(site, promises, verdicts, processes, commands)
        self.restoring = Restoring(site, promises, verdicts, mounts, programs, commands, accidents)
        self.ending = Ending(site, promises, verdicts, progress, self)

    def steps(self):
        programs = {name: partial(self._on_mount, name) for name in _PROGRAMS}
        typed = {name: partial(self._at_a_host, each) for name, each in self._typed().items()}
        return programs | typed | self._accidents() | self._others()

    def _typed(self):
        operator, commands, changes = self.operator, self.commands, self.changes
        return {
            "status": commands.status,
            "export": commands.export,
            "snapshot rollback": commands.roll_back,
            "follow advice": operator.follow_advice,
            "gc": operator.collect,
            "verify": operator.verify,
            "repair": partial(commands.verify, level="full"),
            "move disk": operator.move_disk,
            "attach too few": operator.attach_too_few,
            "add": changes.add,
            "remove": changes.remove,
            "replace": changes.replace,
            "replace again": changes.replace_again,
            "cancel": changes.cancel,
            "keep": changes.keep,
            "reshape": changes.reshape,
            "rebalance": changes.rebalance,
            "passphrase": changes.change_passphrase,
            "schedule": changes.schedule,
            "mistype": self.slips.mistype,
            "misname places": self.slips.misname_places,
        }

    def _accidents(self):
        disks, state = self.disk_accidents, self.state_accidents
        return {
            "ail": disks.ail,
            "flake": partial(disks.ail, Ailment.FLAKY),
            "hang": disks.hang,
            "slow": disks.slow_down,
            "power cut": disks.cut_power,
            "recover": disks.recover,
            "fill": disks.fill,
            "unplug": disks.unplug,
            "plug": disks.plug,
            "rotate": disks.rotate,
            "swap": disks.swap,
            "foreign": disks.bring_foreign,
            "deny": disks.deny,
            "clone": disks.clone,
            "roll back": disks.roll_back,
            "rot": disks.rot,
            "lose objects": disks.lose_objects,
            "disk dies": disks.kill,
            "delete state": state.delete,
            "put state back": state.put_back,
            "garble state": state.garble,
            "rot state": state.rot,
            "fill state": state.fill,
            "kill": self.processes.kill,
            "stop": self.processes.stop,
            "interrupt": self.commands.interrupt,
            "lie": self.liars.lie,
            "pose": partial(self.liars.lie, "posing"),
            "garble": partial(self.liars.lie, "garbling"),
            "forge": partial(self.liars.lie, "forging"),
            "stop lying": self.liars.stop,
        }

    def _others(self):
        return {
            "idle": self.programs.idle,
            "pause": partial(self.programs.idle, 6),
            "long idle": partial(self.programs.idle, 200),
            "status at B": partial(self.commands.status, self._site.hosts[1]),
            "replace at A": partial(self.changes.replace, self._site.hosts[0]),
            "replace at B": partial(self.changes.replace, self._site.hosts[1]),
            "idle until due": self.programs.idle_until_due,
            "await snapshot": self.programs.await_snapshot,
            "follow": self.programs.follow,
            "plan": partial(plan, self._site, self._promises, self._verdicts),
            "scrub": self.mounts.scrub,
            "unmount": self.operator.unmount,
            "take over": self.operator.take_over,
            "mount elsewhere": self.operator.mount_elsewhere,
            "race": self.operator.race,
            "use old writer": self.operator.use_old_writer,
            "practise": self.twins.practise,
            "mix up": self.twins.mix_up,
            "second copy": self.twins.second_copy,
            "keep as spare": self.twins.keep_as_spare,
            "ruin and restore": self.restoring.ruin_and_restore,
            "restore": self.restoring.restore_while_disks_are_away,
            "calm down": self.ending.calm_down,
        }

    def _on_mount(self, program):
        if mount := self.operator.writer():
            self.programs.run(mount, getattr(self.programs, program))

    def _at_a_host(self, command):
        command(self.operator.host())
