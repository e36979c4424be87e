"""The little that a catalog knows of its volume's configuration."""

import msgspec

from dispersal.base.configuration import PAGE_SIZES
from dispersal.base.envelope import Malformed
from dispersal.catalog.database import Database

KEY = "settings"


class Settings(msgspec.Struct, frozen=True):
    page_bytes: int
    # A configuration with a lower number lacks a change that the commits rest on.
    needs: int = -1


def settings_of(database: Database) -> Settings:
    if (settings := database.meta(KEY, Settings)) is None or settings.page_bytes not in PAGE_SIZES:
        raise Malformed("the catalog lacks its settings")
    return settings
