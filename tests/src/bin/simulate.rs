//! Prints the simulator's table for `docs/failures.md`. Takes a seed, which is 1 by default.

use hindcast_tests::simulator::{Scenario, run};

fn main() {
    let seed = std::env::args().nth(1).map_or(1, |seed| seed.parse().expect("a seed is a number"));
    println!(
        "| Recorders | Deaths | 1 copy | 2 copies | 3 copies | 4 copies |\n|---|---|---|---|---|---|"
    );
    for nodes in [1000, 10] {
        for (churn, disaster) in [(0.01, 0.0), (0.1, 0.0), (0.01, 0.2)] {
            let cells = [1, 2, 3, 4].map(|replicas| {
                let partitions = 1.0 / 6.0;
                let report =
                    run(Scenario { seed, nodes, replicas, hours: 24, churn, partitions, disaster });
                assert_eq!(report.misplaced, 0, "repair did not finish");
                format!(
                    "**{}** · {:.1} · {:.2}",
                    report.lost, report.repair_traffic, report.busiest
                )
            });
            let together = if disaster > 0.0 {
                format!(", and {}% at once", disaster * 100.0)
            } else {
                String::new()
            };
            println!("| {nodes} | {}% an hour{together} | {} |", churn * 100.0, cells.join(" | "));
        }
    }
}
