"""From a finished separation to who said what."""
