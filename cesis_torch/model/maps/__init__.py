"""Maps from independent standard normals to a site's distribution."""

from cesis_torch.model.maps.base import Map, NoMap
from cesis_torch.model.maps.checks import check_density, check_map
from cesis_torch.model.maps.density import has_density, log_density, support_of
from cesis_torch.model.maps.dispatch import find_map, to_site

__all__ = [
    "Map",
    "NoMap",
    "check_density",
    "check_map",
    "find_map",
    "has_density",
    "log_density",
    "support_of",
    "to_site",
]
