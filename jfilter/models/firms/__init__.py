"""One firm's assets, seen through reports, news or its stock."""
