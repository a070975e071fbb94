//! One run: sets the machines up, has the accidents happen, and judges what is left.

use std::{
    collections::BTreeSet,
    net::UdpSocket,
    ops::Range,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread::sleep,
    time::{Duration, Instant},
};

use reqwest::Method;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{
    bookings,
    machine::{Door, Machine, shell},
    plan::{self, Accident, Kind, LENGTH_MS, MACHINES},
    witness::{self, Acknowledged},
};
use crate::{
    PATIENCE,
    faults::Fault,
    feed::Sender,
    now_s,
    s3::{Manner, S3},
};

/// Seeds take turns. In the longer window, the past is old enough for summaries.
const WINDOWS_S: [u64; 2] = [600, 18_000];
/// The film's seconds up to the first leave the window during the run, those up to the second are
/// in the middle of the window, and the rest is the live feed.
const EXPIRING_S: u64 = 6;
const PAST_S: u64 = 26;
/// With every third seed, the first of those are held, and these are erased amid the accidents.
const ERASED_S: Range<u64> = 16..20;
const TICK: Duration = Duration::from_millis(100);

struct World {
    machines: Vec<Machine>,
    acknowledged: std::sync::Arc<Acknowledged>,
    /// The frames that were acknowledged when the backups were made.
    backed_up: BTreeSet<u64>,
    right_window_s: u64,
    /// The window that is to be published, until a source has taken it.
    window_s: Option<u64>,
    links: BTreeSet<(usize, usize)>,
    /// The one that records.
    link: Value,
    /// In an archive, every machine has two disks and two share this. With half the seeds, old video becomes shards.
    bucket: Option<S3>,
    parity: Option<&'static str>,
    orders: Option<Orders>,
}

/// A hold and an erasure.
struct Orders {
    /// The erasure's request, and when it is first made.
    erasure: (Value, u64),
    erased_frames: Vec<u64>,
    is_taken: bool,
}

/// Runs inside namespaces of its own. The error says what was lost.
pub fn run(seed: u64, payloads: &str) -> Result<(), String> {
    let root = tempfile::tempdir().unwrap();
    shell(&format!("ip link set lo up && mount -t tmpfs none {}", root.path().display()));
    let bucket = (payloads == "archive").then(|| S3::mock_at(([127, 0, 0, 9], 9000).into()));
    let payloads = bucket.as_ref().map_or(payloads, |_| ["sled", "files"][seed as usize / 4 % 2]);
    let mut machines =
        Vec::from_iter((0..MACHINES).map(|it| Machine::new(root.path(), it, payloads)));
    for (bucket, (at, machine)) in
        bucket.iter().flat_map(|it| [it; MACHINES]).zip(machines.iter_mut().enumerate())
    {
        let (data, s3) = (
            machine.door.data(),
            if at % 2 == 1 { "--s3 s3://video/tv --s3-after 1s --scrub 20s" } else { "" },
        );
        machine.archive =
            (format!("--disk {0}/a --disk {0}/b {s3}", data.display()), bucket.environment());
    }
    let (acknowledged, backed_up, links) = Default::default();
    let right_window_s = WINDOWS_S[seed as usize % 2];
    let mut world = World {
        right_window_s,
        machines,
        acknowledged,
        backed_up,
        window_s: None,
        links,
        link: Value::Null,
        parity: (bucket.is_some() && seed / 2 % 2 == 1).then_some("2+2"),
        bucket,
        orders: None,
    };
    let (film, accidents) = (Sender::new(&super::film()), plan::pick(seed, world.bucket.is_some()));
    accidents.iter().for_each(|it| println!("{it:?}"));
    let released = std::env::var_os("RELEASED").filter(|_| seed % 4 < 2 && world.bucket.is_none());
    world.machines.iter_mut().for_each(|it| it.released = released.clone().map(Into::into));
    let outcome = world.set_up(&film).and_then(|past_s| {
        if released.is_some() {
            world.upgrade(Duration::from_millis(seed * 37 % 1000))?;
        }
        if seed % 3 == 1 {
            world.hold(seed)?;
        }
        let booked = bookings::requests((past_s - right_window_s / 2) * 1000, now_s() * 1000);
        for (number, request) in booked.iter().enumerate() {
            world.post(number, "recordings", request.clone())?;
        }
        if let Some(parity) = world.parity {
            world.post(
                0,
                "channel",
                json!({ "name": "news", "parity": parity, "parity_after_ms": 1000 }),
            )?;
        }
        world.suffer(&film, &accidents);
        world.judge(&booked)
    });
    if outcome.is_err() {
        for (number, machine) in world.machines.iter().enumerate() {
            let is_routine = |line: &&str| {
                ["served to", "received from", "connected"].iter().any(|it| line.contains(it))
            };
            machine
                .log()
                .lines()
                .filter(|line| !is_routine(line))
                .for_each(|line| println!("{number} {line}"));
        }
    }
    drop(world);
    shell(&format!("umount --lazy {}", root.path().display()));
    outcome
}

impl World {
    fn door(&self, number: usize) -> Door {
        self.machines[number].door.clone()
    }

    /// Keeps the nodes running until a check passes. The error is the check's last.
    fn until<T>(&mut self, mut check: impl FnMut(&Self) -> Result<T, String>) -> Result<T, String> {
        let started = Instant::now();
        loop {
            self.machines.iter_mut().for_each(Machine::tend);
            match check(self) {
                Err(_) if started.elapsed() < PATIENCE => {
                    sleep(TICK.max(started.elapsed() / 8).min(20 * TICK))
                }
                outcome => return outcome,
            }
        }
    }

    fn post(&mut self, number: usize, path: &str, body: Value) -> Result<Value, String> {
        self.until(|it| {
            it.door(number).post(path, &body).ok_or(format!("{path} fails on {number}"))
        })
    }

    fn publication(&self, number: usize, window_s: u64) -> Value {
        let source = format!("udp://{}", self.door(number).feed());
        json!({ "name": "news", "source": source, "window_ms": window_s * 1000, "slice_ms": 4000 })
    }

    /// Returns when the past was imported, in Unix seconds.
    fn set_up(&mut self, film: &Sender) -> Result<u64, String> {
        self.until(|it| {
            (0..MACHINES)
                .try_for_each(|at| it.door(at).get("status").map(drop).ok_or("no start".into()))
        })?;
        let window_s = self.right_window_s;
        for (part_s, ago_s) in [(0..EXPIRING_S, window_s - 15), (EXPIRING_S..PAST_S, window_s / 2)]
        {
            let part = film.datagrams.iter().filter(|(due, _)| part_s.contains(&due.as_secs()));
            let bytes: Vec<u8> = part.flat_map(|(_, bytes)| bytes.clone()).collect();
            let path =
                format!("import?name=news&ago_ms={ago_s}000&window_ms={window_s}000&slice_ms=4000");
            let door = self.door(0);
            door.bytes(door.request(Method::POST, &path).body(bytes)).ok_or("the import fails")?;
        }
        let imported_s = now_s();
        let link = self.post(0, "publish", self.publication(0, window_s))?["link"].clone();
        let mut standby = self.publication(1, window_s);
        standby["key"] = self.door(0).get("channels/news/key").ok_or("no key")?["key"].clone();
        self.post(1, "publish", standby)?;
        (2..MACHINES)
            .try_for_each(|at| self.post(at, "join", json!({ "channel": link })).map(drop))?;
        self.until(|it| it.check_copies())?;
        self.link = link;
        (0..MACHINES).for_each(|at| {
            let _ = self.acknowledged.ask(at, &self.door(at), &mut BTreeSet::new());
        });
        self.backed_up = self.acknowledged.0.lock().unwrap().keys().copied().collect();
        self.machines.iter().for_each(Machine::back_up);
        Ok(imported_s)
    }

    /// Holds what is about to expire, and plans the erasure.
    fn hold(&mut self, seed: u64) -> Result<(), String> {
        let segments = witness::replay(&self.door(0), "from_start=true");
        let order = |part_s: Range<u64>| {
            // The film's first picture is at 1.4 s, and a segment has 2 s.
            let is_inside = |it: &&(u64, Vec<u64>)| {
                it.1.first().is_some_and(|it| part_s.contains(&(it / 5).saturating_sub(1)))
            };
            let all = Vec::from_iter(segments.iter().filter(is_inside));
            let (first, last) = all.first().zip(all.last()).ok_or("no past")?;
            let body = json!({ "stretch": { "at_ms": first.0, "to_ms": last.0 + 500 }, "reason": "A test" });
            Ok::<_, String>((body, Vec::from_iter(all.iter().flat_map(|it| it.1.clone()))))
        };
        let ((hold, _), (erasure, erased_frames)) = (order(0..EXPIRING_S)?, order(ERASED_S)?);
        self.post(0, "channels/news/hold", hold)?;
        self.orders = Some(Orders {
            erasure: (erasure, seed * 7919 % LENGTH_MS),
            erased_frames,
            is_taken: false,
        });
        Ok(())
    }

    /// Asks each source in turn, until one has taken the erasure.
    fn erase(&mut self, now_ms: u64) {
        let doors = [0, 1].map(|at| self.door(at));
        if let Some(orders) =
            self.orders.as_mut().filter(|it| !it.is_taken && it.erasure.1 <= now_ms)
        {
            orders.is_taken = doors.iter().any(|door| {
                door.bytes(
                    door.request(Method::POST, "channels/news/erase")
                        .json(&orders.erasure.0)
                        .timeout(5 * TICK),
                );
                let listed = door.bytes(door.request(Method::GET, "erasures").timeout(5 * TICK));
                listed.is_some_and(|it| it != b"[]")
            });
        }
    }

    /// Starts the build under test on the folders of format 1, and cuts the power while it migrates them.
    fn upgrade(&mut self, cut_after: Duration) -> Result<(), String> {
        // Format 1 does not sync all that it has written.
        self.machines.iter_mut().for_each(Machine::kill);
        self.machines.iter().for_each(|it| shell(&format!("sync -f {}", it.door.data().display())));
        self.machines.iter_mut().for_each(|it| (it.released, it.is_on) = (None, true));
        self.machines.iter_mut().for_each(Machine::tend);
        sleep(cut_after);
        Machine::cut_power(&mut self.machines);
        self.machines.iter_mut().for_each(|it| it.is_on = true);
        self.until(Self::check_copies)?;
        self.link = self.until(|it| it.channel(0))?["link"].clone();
        Ok(())
    }

    fn suffer(&mut self, film: &Sender, accidents: &[Accident]) {
        let (started, skipped_ms, is_over) =
            (Instant::now(), AtomicU64::new(0), AtomicBool::new(false));
        let (feeds, acknowledged) =
            ([0, 1].map(|at| self.door(at).feed()), self.acknowledged.clone());
        let mut events: Vec<(u64, &Accident, bool)> = accidents
            .iter()
            .flat_map(|it| [(it.span_ms.start, it, true), (it.span_ms.end, it, false)])
            .collect();
        events.sort_by_key(|(at_ms, ..)| std::cmp::Reverse(*at_ms));
        println!("the feed starts at {}", jiff::Timestamp::now());
        std::thread::scope(|scope| {
            let (skipped_ms, is_over, acknowledged) = (&skipped_ms, &is_over, &acknowledged);
            scope.spawn(move || {
                let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
                let live = film.datagrams.iter().filter(|(due, _)| due.as_secs() >= PAST_S);
                for (due, datagram) in live.take_while(|_| !is_over.load(Relaxed)) {
                    let early = Duration::from_millis(PAST_S * 1000 + skipped_ms.load(Relaxed));
                    sleep(
                        due.saturating_sub(early + started.elapsed()).max(Duration::from_millis(1)),
                    );
                    feeds.iter().for_each(|feed| drop(socket.send_to(datagram, feed)));
                }
            });
            for (number, door) in (0..MACHINES).map(|at| (at, self.door(at))) {
                scope.spawn(move || {
                    let mut seen = BTreeSet::new();
                    while !is_over.load(Relaxed) {
                        acknowledged.ask(number, &door, &mut seen);
                        sleep(15 * TICK);
                    }
                });
            }
            while started.elapsed().as_millis() < u128::from(LENGTH_MS + 4000) || !events.is_empty()
            {
                if let Some((_, accident, begins)) =
                    events.pop_if(|it| u128::from(it.0) <= started.elapsed().as_millis())
                {
                    match accident.kind {
                        Kind::FastFeed(length_s) if begins => {
                            skipped_ms.store(length_s * 1000, Relaxed)
                        }
                        _ => self.happen(accident, begins),
                    }
                    continue;
                }
                self.machines.iter_mut().for_each(Machine::tend);
                self.publish_window();
                self.erase(started.elapsed().as_millis() as u64);
                sleep(TICK);
            }
            is_over.store(true, Relaxed);
        });
    }

    /// Asks each source in turn, with little patience, as either may be frozen.
    fn publish_window(&mut self) {
        let Some(window_s) = self.window_s else { return };
        let is_taken = (0..2).any(|at| {
            let request = self
                .door(at)
                .request(Method::POST, "publish")
                .json(&self.publication(at, window_s));
            self.door(at).bytes(request.timeout(5 * TICK)).is_some()
        });
        self.window_s.take_if(|_| is_taken);
    }

    /// Begins or ends an accident.
    fn happen(&mut self, &Accident { machine: number, kind, .. }: &Accident, begins: bool) {
        let (machine, during) =
            (&mut self.machines[number], |value: i64| if begins { value } else { 0 });
        match kind {
            Kind::Kill | Kind::PowerCut | Kind::DamagedFiles(_) | Kind::RestoredBackup
                if !begins =>
            {
                machine.is_on = true
            }
            Kind::Kill => machine.kill(),
            Kind::Freeze => machine.signal(if begins { Signal::STOP } else { Signal::CONT }),
            Kind::PowerCut => Machine::cut_power(std::slice::from_mut(machine)),
            Kind::Blackout(error_s) if begins => {
                Machine::cut_power(&mut self.machines);
                self.machines[number].faults.set(Fault::Clock, error_s);
                self.machines[number].is_on = true;
            }
            Kind::Blackout(_) => {
                machine.faults.set(Fault::Clock, 0);
                self.machines.iter_mut().for_each(|it| it.is_on = true);
            }
            Kind::ClockStep(error_s) => machine.faults.set(Fault::Clock, during(error_s)),
            Kind::WrongClockAtBoot(error_s) => {
                if begins {
                    machine.kill();
                }
                machine.faults.set(Fault::Clock, during(error_s));
                machine.is_on = true;
            }
            Kind::WrongWindow(window_s) => {
                self.window_s = Some(if begins { window_s } else { self.right_window_s })
            }
            Kind::FastFeed(_) => {}
            Kind::IoErrors(reads, writes) => {
                machine.faults.set(Fault::Reads, during(reads));
                machine.faults.set(Fault::Writes, during(writes));
            }
            Kind::DiskAway => machine.unmount_disk(begins),
            Kind::BucketDown => self.bucket.iter().for_each(|it| {
                it.books().manner = if begins { Manner::Down } else { Manner::Well }
            }),
            Kind::FullDisk => machine.fill_disk(begins),
            Kind::HungDisk => machine.faults.set(Fault::Hangs, during(1)),
            Kind::Retirement => {
                let (door, body) = (self.door(number), json!({ "channel": self.link }));
                let request = if begins {
                    door.request(Method::POST, "channels/news/leave")
                } else {
                    door.request(Method::POST, "join").json(&body)
                };
                door.bytes(request.timeout(5 * TICK));
            }
            Kind::DamagedFiles(seed) => {
                machine.kill();
                println!("{:?}", machine.damage(seed));
            }
            Kind::OneWayLink(other) => self.cut_link((number, other), begins),
            Kind::RestoredBackup => {
                machine.kill();
                machine.restore();
                // What this machine alone had of the time since then is destroyed.
                sleep(3 * TICK);
                let mut acknowledged = self.acknowledged.0.lock().unwrap();
                acknowledged.retain(|frame, holders| {
                    self.backed_up.contains(frame)
                        || !holders.remove(&number)
                        || !holders.is_empty()
                });
            }
        }
    }

    fn cut_link(&mut self, link: (usize, usize), is_cut: bool) {
        self.links.retain(|it| *it != link);
        self.links.extend(is_cut.then_some(link));
        let rule = |(from, to): &(usize, usize)| {
            format!("ip saddr {} ip daddr {} drop; ", self.door(*from).ip, self.door(*to).ip)
        };
        let rules: String = self.links.iter().map(rule).collect();
        shell(&format!(
            "nft 'flush ruleset; table ip faults {{ chain cut {{ type filter hook input priority 0; {rules} }}; }}'"
        ));
    }

    fn channel(&self, number: usize) -> Result<Value, String> {
        let status =
            self.door(number).get("status").ok_or(format!("node {number} does not answer"))?;
        Some(status["channels"][0].clone())
            .filter(Value::is_object)
            .ok_or(format!("node {number} has lost the channel: {status}"))
    }

    fn check_copies(&self) -> Result<(), String> {
        let slices = self.door(2).get("channels/news/slices").ok_or("node 2 lists no slices")?;
        let short = slices.as_array().unwrap().iter().find(|it| {
            it["is_short"] != false
                && (1..3).contains(
                    &it["copies"]
                        .as_u64()
                        .unwrap_or(it["holders"].as_array().unwrap().len() as u64),
                )
        });
        let recorders = self.channel(2)?["recorders"].clone();
        (recorders == MACHINES).then_some(()).ok_or(format!("there are {recorders} recorders"))?;
        short.map_or(Ok(()), |slice| Err(format!("a slice is short of copies: {slice}")))
    }

    /// Every node has the right time, and plays every acknowledged frame once and in order.
    fn check_video(&self) -> Result<usize, String> {
        let mut owed: BTreeSet<u64> = self.acknowledged.0.lock().unwrap().keys().copied().collect();
        // The film's first picture is at 1.4 s.
        let erased = self.orders.as_ref().map(|it| &it.erased_frames);
        owed.retain(|frame| erased.map_or(*frame > (EXPIRING_S + 2) * 5, |it| !it.contains(frame)));
        for number in 0..MACHINES {
            let segments = witness::replay(&self.door(number), "from_start=true");
            let played: Vec<u64> = segments.iter().flat_map(|(_, frames)| frames.clone()).collect();
            let lost: Vec<&u64> = owed.iter().filter(|frame| !played.contains(frame)).collect();
            let outline: Vec<_> =
                segments.iter().map(|(at, it)| (at % 1_000_000, it.first(), it.last())).collect();
            if let Some((first, last)) = lost.first().zip(lost.last()) {
                let (count, all) = (lost.len(), owed.len());
                return Err(format!(
                    "{outline:?}\nnode {number} has lost {count} of {all} frames, from {first} to {last}"
                ));
            } else if let Some(frame) =
                played.iter().find(|it| erased.is_some_and(|all| all.contains(it)))
            {
                return Err(format!(
                    "{outline:?}\nnode {number} plays frame {frame}, which is erased"
                ));
            } else if let Some(pair) = played.windows(2).find(|pair| pair[0] >= pair[1]) {
                return Err(format!(
                    "{outline:?}\nnode {number} plays frame {} after {}",
                    pair[1], pair[0]
                ));
            }
            let error_s = self.channel(number)?["now_ms"].as_i64().unwrap() / 1000 - now_s() as i64;
            (error_s.abs() <= 6)
                .then_some(())
                .ok_or(format!("the time on node {number} is off by {error_s} s"))?;
        }
        Ok(owed.len())
    }

    fn judge(&mut self, booked: &[Value]) -> Result<(), String> {
        for at in 2..MACHINES {
            self.post(at, "join", json!({ "channel": self.link }))?;
        }
        let has_window = |it: &Self, at| {
            it.channel(at).is_ok_and(|channel| channel["window_ms"] == it.right_window_s * 1000)
        };
        let started = Instant::now();
        while !(0..MACHINES).all(|at| has_window(self, at)) && started.elapsed() < PATIENCE {
            // Of two sources that changed the window while they were apart, either may have won.
            self.window_s = Some(self.right_window_s);
            self.machines.iter_mut().for_each(Machine::tend);
            self.publish_window();
            sleep(5 * TICK);
        }
        if let Some(orders) = &self.orders {
            // The one source that had it may have got an old backup since.
            let erasure = orders.erasure.0.clone();
            self.until(|it| {
                let all = it.door(0).get("erasures").unwrap_or_default();
                if all[0].is_null() {
                    it.door(0).post("channels/news/erase", &erasure);
                }
                let count = all[0]["confirmed"].as_array().map(Vec::len);
                (count == Some(MACHINES))
                    .then_some(())
                    .ok_or(format!("an erasure is not confirmed: {all}"))
            })?;
        }
        self.until(|it| it.check_video().and_then(|_| it.check_copies()))?;
        let doors: Vec<Door> = (0..MACHINES).map(|at| self.door(at)).collect();
        self.until(|_| bookings::check(&doors, booked))?;
        self.until(|it| {
            (0..2)
                .find_map(|at| it.door(at).post("channels/news/prune", &json!({})))
                .ok_or("no source prunes")?;
            sleep(10 * TICK);
            (0..MACHINES).try_for_each(|at| match it.channel(at)?["set_aside_bytes"].as_u64() {
                Some(0) => Ok(()),
                bytes => Err(format!("node {at} still has {bytes:?} bytes set aside")),
            })
        })?;
        let frames = self.until(Self::check_video)?;
        let panic = self
            .machines
            .iter()
            .find_map(|it| it.log().lines().find(|it| it.contains("panicked")).map(String::from));
        panic.map_or(Ok(()), Err)?;
        let live = self.acknowledged.0.lock().unwrap().len() - self.backed_up.len();
        println!("{frames} acknowledged frames replay, {live} of them from the live feed");
        (live > 0).then_some(()).ok_or("no live video was acknowledged".into())
    }
}
