"""The tables of the README and the manual. Each is a generator of a header and rows, made from the results."""

import inspect

from . import claims, costs, gpu, speed

TABLES = {
    name: function
    for module in (claims, costs, gpu, speed)
    for name, function in vars(module).items()
    if inspect.isgeneratorfunction(function)
}
