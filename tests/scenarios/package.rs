//! The Debian package, on machines that each boot systemd in namespaces of their own.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
};

use hindcast_tests::{
    Outcome, Process,
    cluster::{self, Node},
    command, judge,
    namespaces::Lan,
    source, wait_for, wait_until,
};
use serde_json::Value;

/// This machine's files under an overlay that forgets all changes.
struct Machine {
    host: Node,
    container: Process,
    systemd: u32,
}

impl Machine {
    fn boot(lan: &mut Lan, package: &Path) -> Self {
        let host = lan.host(Default::default());
        let (namespace, home) = (host.namespace.clone().unwrap(), host.path("home"));
        fs::create_dir(&home).unwrap();
        fs::copy(package, home.join(package.file_name().unwrap())).unwrap();
        fs::create_dir(host.path("overlay")).unwrap();
        // The mounts are in a namespace of their own, and go with it.
        let script = format!(
            "mount -t tmpfs tmpfs overlay; cd overlay; mkdir upper work root
             mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work overlay root
             exec systemd-nspawn --quiet --register=no --keep-unit --directory=root --machine={namespace} \
             --resolv-conf=off --link-journal=no --network-namespace-path=/run/netns/{namespace} \
             --bind={}:/mnt --boot systemd.unit=sysinit.target",
            home.display()
        );
        let mut boot = command("unshare", "--mount sh -ec");
        let container =
            Process::spawn(boot.arg(script).current_dir(host.path("")).stdout(Stdio::null()));
        let children = format!("/proc/{0}/task/{0}/children", container.0.id());
        let is_systemd = |pid: &&str| {
            fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|it| it == "systemd\n")
        };
        let systemd = wait_for("systemd", || {
            fs::read_to_string(&children).ok()?.split_whitespace().find(is_systemd)?.parse().ok()
        });
        let machine = Self { host, container, systemd };
        wait_until("the boot", || {
            machine.run("systemctl is-active sysinit.target").code == Some(0)
        });
        machine.run("rm -f /usr/sbin/policy-rc.d; for n in 1 2 3 4; do echo 192.0.2.$n tv$n.example.org; done >> /etc/hosts; echo 127.0.0.1 $(uname -n) >> /etc/hosts").ok();
        machine
    }

    fn shell(&self, script: &str) -> Command {
        let mut shell =
            command("nsenter", &format!("--all --target {} bash -e -o pipefail -c", self.systemd));
        shell
            .arg(format!("cd /mnt\n{script}"))
            .env_clear()
            .env("PATH", "/usr/sbin:/usr/bin")
            .env("HOME", "/root");
        shell
    }

    /// What a command prints with `--json`.
    fn json(&self, command: &str) -> Value {
        serde_json::from_str(&self.run(&format!("hindcast {command} --json")).stdout)
            .unwrap_or_default()
    }

    fn run(&self, script: &str) -> Outcome {
        Outcome::of(&mut self.shell(script))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.run("journalctl -n 30").stdout);
        }
        // Its processes all end with the first.
        let _ = command("kill", &format!("-KILL {}", self.systemd)).status();
        self.container.wait();
    }
}

#[test]
fn the_unit_is_hardened() {
    let unit = source("deploy/hindcast.service");
    Outcome::of(command("systemd-analyze", "security --offline=true --threshold=20").arg(unit))
        .ok();
}

/// Runs the blocks of a page that begin by saying on which servers.
fn follow(page: &str, machines: &[Machine], link: &mut String, after_each: impl Fn(&str)) {
    let text = fs::read_to_string(source(page)).unwrap();
    let blocks = text.split("```sh\n").filter(|it| it.starts_with("# On "));
    for step in blocks.map(|it| it.split("```").next().unwrap()) {
        let place = step.lines().next().unwrap();
        let is_meant = |(number, _): &(u8, &Machine)| {
            place.contains("each server") || place.contains(&format!("tv{number}"))
        };
        for (_, machine) in (1..).zip(machines).filter(is_meant) {
            let printed = machine.run(&step.replace("hindcast://all/…", link)).ok().stdout;
            if step.contains("hindcast invite") {
                *link = printed
                    .split_whitespace()
                    .find(|it| it.starts_with("hindcast://"))
                    .unwrap()
                    .into();
            }
        }
        after_each(step);
    }
}

/// After each task, the servers that are left have all three copies.
fn follow_the_how_tos(machines: &[Machine; 4], link: &mut String) {
    let [one, _, three, four] = machines;
    let channel = |machine: &Machine| machine.json("status")["channels"][0].clone();
    follow("docs/how-to.md", machines, link, |step| {
        if step.contains("key export") {
            fs::copy(one.host.path("home/news.key"), three.host.path("home/news.key")).unwrap();
        }
        if let Some(window_ms) = [("\"6s\"", 6000), ("\"12h\"", 43_200_000)]
            .iter()
            .find_map(|(text, ms)| step.contains(text).then_some(*ms))
        {
            return wait_until("the new window", || channel(four)["window_ms"] == window_ms);
        }
        wait_until("every server to have the channel", || {
            [one, three, four].iter().all(|it| channel(it)["role"] == "recorder")
        });
        wait_until("three copies", || {
            let slices = four.json("slices news").as_array().cloned().unwrap_or_default();
            let is_settled = |it: &Value| {
                it["holders"] == it["owners"] && cluster::list(&it["holders"]).len() == 3
            };
            !slices.is_empty() && slices.iter().all(is_settled)
        });
    });
    assert_eq!(
        (&channel(three)["id"], &channel(three)["feed"]["state"]),
        (&channel(one)["id"], &"waiting".into())
    );
    four.run("hindcast replay news --at start -o replay.ts").ok();
    let [now, before] = [four, three].map(|it| judge::video(it.host.path("home/replay.ts")));
    assert!(now.starts_with(&before), "{} frames of {}", now.len(), before.len());
}

#[test]
fn the_operators_guide_word_for_word_ends_in_a_replay() {
    let Some(mut lan) = Lan::new("the operator's guide") else { return };
    let folder = tempfile::tempdir().unwrap();
    let mut build = Command::new(source("deploy/debian/build"));
    // To compress a debug build takes minutes beside the tests that run browsers.
    build.env("DPKG_DEB_COMPRESSOR_LEVEL", "0");
    let package = Outcome::of(build.arg(folder.path()).arg(cluster::binary())).ok().stdout;
    let machines = [(); 4].map(|()| Machine::boot(&mut lan, package.trim().as_ref()));

    let mut link = String::new();
    follow("docs/operating.md", &machines[..3], &mut link, |_| {});
    let [one, _, last, _] = &machines;
    assert!(judge::video(last.host.path("home/replay.ts")).len() >= 250);
    assert_eq!(judge::complaints(last.host.path("home/replay.ts")), [""; 0]);
    follow_the_how_tos(&machines, &mut link);

    assert_eq!(one.run("systemd-analyze verify hindcast.service").ok().stderr, "");
    one.run("systemctl reload hindcast; test -s /usr/share/man/man1/hindcast-replay.1.gz").ok();
    one.run("source /usr/share/bash-completion/completions/hindcast; complete -p hindcast").ok();
    one.run("echo qouta = 1 > /etc/hindcast/hindcast.toml; ! systemctl reload hindcast").ok();
    let demo = Process::spawn(&mut last.shell("exec hindcast demo --json --past 10s > demo.json"));
    let greeting: Value = wait_for("the demo", || {
        serde_json::from_slice(&fs::read(last.host.path("home/demo.json")).ok()?).ok()
    });
    let page = last
        .run(&format!(
            "curl -fsS {0}/ {0}/page/main.js {0}/page/hls.js",
            cluster::text(&greeting["http"])
        ))
        .ok();
    assert!(page.stdout.contains("<video") && page.stdout.len() > 300_000);
    drop(demo);
    one.run("apt-get purge -y hindcast; ! systemctl is-active hindcast; test -s /var/lib/hindcast/identity").ok();
}
