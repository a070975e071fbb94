//! The Debian package, on three machines that each boot systemd in namespaces of their own.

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
        machine.run("rm -f /usr/sbin/policy-rc.d; for n in 1 2 3; do echo 192.0.2.$n tv$n.example.org; done >> /etc/hosts; echo 127.0.0.1 $(uname -n) >> /etc/hosts").ok();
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

#[test]
fn the_operators_guide_word_for_word_ends_in_a_replay() {
    let Some(mut lan) = Lan::new("the operator's guide") else { return };
    let folder = tempfile::tempdir().unwrap();
    let mut build = Command::new(source("deploy/debian/build"));
    let package = Outcome::of(build.arg(folder.path()).arg(cluster::binary())).ok().stdout;
    let machines = [(); 3].map(|()| Machine::boot(&mut lan, package.trim().as_ref()));

    let guide = fs::read_to_string(source("docs/operating.md")).unwrap();
    let steps = guide
        .split("```sh\n")
        .filter(|it| it.starts_with("# On "))
        .map(|it| it.split("```").next().unwrap());
    for step in steps {
        let place = step.lines().next().unwrap();
        let is_meant = |(number, _): &(u8, &Machine)| {
            place.contains("each server") || place.contains(&format!("tv{number}"))
        };
        for (_, machine) in (1..).zip(&machines).filter(is_meant) {
            machine.run(step).ok();
        }
    }
    let [one, _, last] = &machines;
    assert!(judge::video(last.host.path("home/replay.ts")).len() >= 250);
    assert_eq!(judge::complaints(last.host.path("home/replay.ts")), [""; 0]);

    assert_eq!(one.run("systemd-analyze verify hindcast.service").ok().stderr, "");
    one.run("systemctl reload hindcast; test -s /usr/share/man/man1/hindcast-replay.1.gz").ok();
    one.run("source /usr/share/bash-completion/completions/hindcast; complete -p hindcast").ok();
    one.run("echo qouta = 1 > /etc/hindcast/hindcast.toml; ! systemctl reload hindcast").ok();
    let demo = Process::spawn(&mut last.shell("exec hindcast demo --json --past 10s > demo.json"));
    let greeting: serde_json::Value = wait_for("the demo", || {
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
