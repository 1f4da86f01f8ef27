"""Refuses an import of another package's private file, and any circle of imports."""

import graphlib
import sys

import grimp

RELEASED = {  # names that are exported against the order of the layers
    ("torchstatvar.inference", "torchstatvar.inference.nuts"),
    ("torchstatvar.inference", "torchstatvar.inference.static"),
    ("torchstatvar.inference", "torchstatvar.inference.svi"),
}


def main() -> int:
    graph = grimp.build_graph("torchstatvar", cache_dir=None)
    imports = {
        module: {
            x
            for x in graph.find_modules_directly_imported_by(module)
            if (module, x) not in RELEASED
        }
        for module in sorted(graph.modules)
    }
    faults = []
    for module, targets in imports.items():
        for target in sorted(targets):
            package, _, name = target.rpartition(".")
            if name.startswith("_") and not f"{module}.".startswith(f"{package}."):
                faults.append(f"{module} reaches {target}: import it from {package}.")
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        faults.append("A circle: " + " <- ".join(error.args[1]))
    print("\n".join(faults) or "No private file is reached from outside, and there is no circle.")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
