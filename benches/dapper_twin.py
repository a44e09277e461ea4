"""Print DAPPER's seconds for 1,000 cycles of Lorenz-96, with its statistics off.

Usage: python benches/dapper_twin.py letkf|denkf
"""

import sys
import time
from importlib import import_module


def main() -> None:
    dapper = import_module("dapper")
    dapper.rc.comps["error_only"] = True
    import_module("dapper.tools.progressbar").__dict__["disable_progbar"] = True
    methods, system = import_module("dapper.da_methods"), import_module("dapper.mods.Lorenz96.sakov2008").HMM
    truth, observations = system.simulate()
    seconds = []
    for _ in range(3):
        if sys.argv[1] == "letkf":
            method = methods.LETKF(N=7, rot=True, infl=1.04, loc_rad=4)
        else:
            method = methods.EnKF("DEnKF", N=40, infl=1.01)
        began = time.perf_counter()
        method.assimilate(system, truth, observations)
        seconds.append(time.perf_counter() - began)
    print(sorted(seconds)[1])


if __name__ == "__main__":
    main()
