//! Measures real `hindcast` processes on loopback, and prints each figure beside its target.
//! Arguments choose benchmarks by name. `tests/bench` builds and runs it.

#![allow(clippy::unwrap_used)]

mod accounts;
mod archive;
mod browsers;
mod cost;
mod failures;
mod gauges;
mod lineup;
mod links;
mod live;
mod load;
mod logbook;
mod mediamtx;
mod old_video;
mod release;
mod scale;
mod seaweed;
mod sources;
mod viewing;

const BENCHMARKS: [(&str, fn()); 48] = [
    ("repair", failures::repair),
    ("frozen", failures::frozen),
    ("takeover", failures::takeover),
    ("balance", failures::balance),
    ("soak", failures::soak),
    ("accidents", failures::accidents),
    ("upgrade", release::upgrade),
    ("beside", release::beside),
    ("seek", viewing::seek),
    ("convert", viewing::convert),
    ("glass", viewing::glass),
    ("window", browsers::window),
    ("drift", browsers::drift),
    ("rungs", browsers::rungs),
    ("players", browsers::players),
    ("adapt", viewing::adapt),
    ("record", cost::record),
    ("serve", cost::serve),
    ("transfer", cost::transfer),
    ("crowd", load::crowd),
    ("distant", load::distant),
    ("delay", live::delay),
    ("fanout", live::fanout),
    ("control", live::control),
    ("links", links::rewind),
    ("stalls", links::stalls),
    ("tuning", links::tuning),
    ("leaning", links::leaning),
    ("priority", links::priority),
    ("star", links::star),
    ("memory", scale::memory),
    ("scale", scale::scale),
    ("headend", archive::headend),
    ("ingest", sources::ingest),
    ("senders", sources::senders),
    ("months", archive::months),
    ("lineup", lineup::lineup),
    ("packs", archive::packs),
    ("parity", old_video::parity),
    ("bucket", old_video::bucket),
    ("zapping", accounts::zapping),
    ("first-frame", accounts::first_frame),
    ("backups", accounts::backups),
    ("asleep", accounts::asleep),
    ("search", logbook::search),
    ("alerts", logbook::alerts),
    ("subtitles", logbook::subtitles),
    ("monitor", logbook::monitor),
];

/// Prints a figure that should be no more than its target.
fn report(what: &str, measured: f64, target: f64, unit: &str) {
    row(what, measured, &format!("at most {target:.2}"), unit, measured <= target);
}

/// Prints a figure that should be no less than its target.
fn report_floor(what: &str, measured: f64, target: f64, unit: &str) {
    row(what, measured, &format!("at least {target:.2}"), unit, measured >= target);
}

fn row(what: &str, measured: f64, target: &str, unit: &str, is_met: bool) {
    let (target, verdict) =
        (target.trim_end_matches('0').trim_end_matches('.'), if is_met { "yes" } else { "no" });
    println!("| {what} | {measured:.2}{unit} | {target}{unit} | {verdict} |");
}

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    let names = BENCHMARKS.map(|(name, _)| name);
    assert!(wanted.iter().all(|name| names.contains(&name.as_str())), "choose from {names:?}");
    println!("| Figure | Measured | Target | Met |\n|---|---|---|---|");
    for (name, benchmark) in BENCHMARKS {
        if wanted.is_empty() || wanted.iter().any(|it| it == name) {
            benchmark();
        }
    }
}
