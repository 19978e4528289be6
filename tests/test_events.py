from imputeflow.events import Event, merge_events


def test_equal_events_add_their_counts_and_keep_their_order():
    events = [Event("b", "x", "text", 2), Event("a", None, "text"), Event("b", "x", "text", 3)]
    assert merge_events(events) == [Event("b", "x", "text", 5), Event("a", None, "text", 1)]
