//! A few seeds of the accident test. `tests/bench accidents` runs 200.

use hindcast_tests::accidents;

#[test]
fn no_run_of_accidents_loses_an_acknowledged_frame() {
    if !accidents::can_run() {
        return hindcast_tests::skip("accidents: they need root, namespaces and loop devices");
    }
    // 16 freezes the leader. In 51 and 85 a source boots alone, unaware of the last segments.
    let runs =
        [(1, "sled"), (16, "files"), (51, "files"), (85, "sled"), (5, "archive"), (7, "archive")];
    let failures = accidents::failures(&runs, 2);
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
