//! Prints a simulator's table: `simulate repair [SEED]` and `simulate archive [SEED]` for `docs/failures.md`, and
//! `simulate swarm [SEED]` for `docs/vod.md`. `simulate keeping [SEED]` tries 10,000 seeds from there. The seed is 1 by default.

use hindcast_tests::simulator::{
    Scenario, archive, keeping, run,
    swarm::{self, Strategy},
};

fn main() {
    let seed = std::env::args().nth(2).map_or(1, |seed| seed.parse().expect("a seed is a number"));
    match std::env::args().nth(1).as_deref() {
        Some("repair") => repair(seed),
        Some("swarm") => pickers(seed),
        Some("archive") => months(seed),
        Some("keeping") => keeper(seed),
        _ => eprintln!("usage: simulate repair|archive|keeping|swarm [SEED]"),
    }
}

fn keeper(first: u64) {
    let failures =
        Vec::from_iter((first..first + 10_000).filter_map(|seed| keeping::run(seed, None).err()));
    failures.iter().take(10).for_each(|it| println!("{it}"));
    println!("| Fault | Seeds | Failed |\n|---|---|---|\n| None | 10000 | {} |", failures.len());
    for fault in keeping::FAULTS {
        let caught =
            (first..first + 200).filter(|seed| keeping::run(*seed, Some(fault)).is_err()).count();
        println!("| {fault:?} | 200 | {caught} |");
    }
    assert!(failures.is_empty());
}

fn months(seed: u64) {
    println!(
        "| Kept as | Zones | Dead disks | A third lost | Reboots | Slices | Lost | Old slices or shards made |\n|---|---|---|---|---|---|---|---|"
    );
    let storms = [(3, 0, false), (3, 6, true), (0, 6, true)];
    let row = |has_parity: bool, (zones, dead_disks, loses_zone)| {
        let it = archive::run(archive::Scenario {
            seed,
            channels: 50,
            days: 90,
            zones,
            dead_disks,
            loses_zone,
            has_parity,
        });
        assert_eq!(it.misplaced, 0, "repair did not finish");
        let kind = if has_parity { "4+2" } else { "3 copies" };
        let third = if loses_zone { "yes" } else { "no" };
        format!(
            "| {kind} | {zones} | {dead_disks} | {third} | {} | {} | {} | {} |",
            it.reboots, it.slices, it.lost, it.old_copies
        )
    };
    std::thread::scope(|scope| {
        let rows = [false, true].map(|it| storms.map(|storm| scope.spawn(move || row(it, storm))));
        rows.into_iter()
            .flatten()
            .for_each(|it| println!("{}", it.join().expect("a run has failed")));
    });
}

fn pickers(seed: u64) {
    println!(
        "| Strategy | Stalls | On good links | Layers | Rate | On the worst kind of link | Switches | Wasted |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    for (name, strategy) in [
        ("Hindcast", Strategy::Picker),
        ("In order", Strategy::InOrder),
        ("Rarest first", Strategy::RarestFirst),
        ("Lowest layer first", Strategy::LowestLayerFirst),
    ] {
        let it = swarm::run(seed, 200, 235, strategy);
        let [share, worst, wasted] = [it.share, it.worst_share, it.wasted].map(|part| 100.0 * part);
        println!(
            "| {name} | {} | {} | {:.2} | {share:.0}% | {worst:.0}% | {:.1} | {wasted:.1}% |",
            it.stalls, it.stalls_on_good_links, it.layers, it.switches
        );
    }
}

fn repair(seed: u64) {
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
