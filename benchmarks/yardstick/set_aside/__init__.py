"""The pip commands that these problems need.

pip install bsm2-python==0.0.16 gpu-choochoo==0.1.0 gym-industrial==0.0.7 pcse==6.0.13
pip install pyrddlgym==2.7 rddlrepository==2.2 thevenin==0.2.1 uxsim==1.15.1
pip install shapely svgpath2mpl
pip install --no-deps mobile-env==2.1.0
"""

from . import fleets, systems, written

_SINGLE_SYSTEMS = [*systems.PROBLEMS, *written.SINGLE_SYSTEMS]
_FLEETS = [*fleets.PROBLEMS, *written.FLEETS]
SINGLE_SYSTEMS = {f"system {number}": each for number, each in enumerate(_SINGLE_SYSTEMS, 1)}
FLEETS = {f"fleet {number}": each for number, each in enumerate(_FLEETS, 1)}
