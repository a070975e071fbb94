//! Measures real `hindcast` processes on loopback, and prints each figure beside its target.
//! Arguments choose benchmarks by name. `tests/bench` builds and runs it.

#![allow(clippy::unwrap_used)]

mod cost;
mod failures;
mod viewing;

const BENCHMARKS: [(&str, fn()); 9] = [
    ("repair", failures::repair),
    ("frozen", failures::frozen),
    ("takeover", failures::takeover),
    ("balance", failures::balance),
    ("soak", failures::soak),
    ("seek", viewing::seek),
    ("adapt", viewing::adapt),
    ("record", cost::record),
    ("serve", cost::serve),
];

/// Prints a figure that should be no more than its target.
fn report(what: &str, measured: f64, target: f64, unit: &str) {
    println!("| {what} | {measured:.2}{unit} | {target}{unit} | {:.2} |", measured / target);
}

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    let names = BENCHMARKS.map(|(name, _)| name);
    assert!(wanted.iter().all(|name| names.contains(&name.as_str())), "choose from {names:?}");
    println!("| Figure | Measured | Target | Ratio |\n|---|---|---|---|");
    for (name, benchmark) in BENCHMARKS {
        if wanted.is_empty() || wanted.iter().any(|it| it == name) {
            benchmark();
        }
    }
}
