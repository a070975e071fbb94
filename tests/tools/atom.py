"""Prints what feedparser makes of the feed in a file, as JSON. A flaw in it is an error."""

import json
import sys

import feedparser

feed = feedparser.parse(sys.argv[1])
if feed.bozo or feed.version != "atom10":
    sys.exit(f"not Atom: {feed.get('bozo_exception')}")
json.dump({"feed": feed.feed, "entries": feed.entries}, sys.stdout)
