//! A few seeds of the accident test. `tests/bench accidents` runs 200.

use std::io::Write;

use hindcast_tests::accidents;

#[test]
fn no_run_of_accidents_loses_an_acknowledged_frame() {
    if !accidents::can_run() {
        // Written directly, as the test harness hides what passing tests print.
        let _ = writeln!(
            std::io::stderr(),
            "SKIPPED accidents: they need root, namespaces and loop devices"
        );
        return;
    }
    let failures = accidents::failures(&[(1, "sled"), (2, "files"), (3, "sled"), (4, "files")], 2);
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
