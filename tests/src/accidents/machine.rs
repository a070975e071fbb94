//! A node with a disk, a clock and a power supply of its own.

use std::{
    fs::{self, File},
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use reqwest::{Method, RequestBuilder};
use rustix::process::Signal;
use serde_json::Value;

use crate::{Outcome, Process, cluster, command, faults::Faults, http, tool};

/// Runs a command line that must work.
pub(super) fn shell(line: &str) {
    Outcome::of(command("sh", "-c").arg(line)).ok();
}

/// How to reach a machine's node.
#[derive(Clone)]
pub(super) struct Door {
    pub ip: String,
    folder: PathBuf,
}

impl Door {
    pub(super) fn data(&self) -> PathBuf {
        self.folder.join("disk/data")
    }

    pub(super) fn feed(&self) -> SocketAddr {
        format!("{}:5000", self.ip).parse().unwrap()
    }

    pub(super) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.play(method, &format!("api/v1/{path}"))
    }

    /// A request to any path.
    pub(super) fn play(&self, method: Method, path: &str) -> RequestBuilder {
        let token = fs::read_to_string(self.folder.join("token")).unwrap_or_default();
        let request = http::client().request(method, format!("http://{}:4780/{path}", self.ip));
        request.bearer_auth(token.trim()).timeout(Duration::from_secs(8))
    }

    /// As much of a good answer as comes in time.
    pub(super) fn bytes(&self, request: RequestBuilder) -> Option<Vec<u8>> {
        http::RUNTIME.block_on(async {
            let (mut response, mut bytes) =
                (request.send().await.ok()?.error_for_status().ok()?, Vec::new());
            while let Ok(Some(chunk)) = response.chunk().await {
                bytes.extend(chunk);
            }
            Some(bytes)
        })
    }

    pub(super) fn get(&self, path: &str) -> Option<Value> {
        serde_json::from_slice(&self.bytes(self.request(Method::GET, path))?).ok()
    }

    pub(super) fn post(&self, path: &str, body: &Value) -> Option<Value> {
        serde_json::from_slice(&self.bytes(self.request(Method::POST, path).json(body))?).ok()
    }
}

pub(super) struct Machine {
    pub door: Door,
    pub faults: Faults,
    /// The node is started whenever it is not running, as a service is.
    pub is_on: bool,
    /// Until it is upgraded, it runs this build of format 1.
    pub released: Option<PathBuf>,
    zone: usize,
    payloads: String,
    /// Further options, and their variables.
    pub archive: (String, Vec<(String, String)>),
    process: Option<Process>,
}

impl Machine {
    pub(super) fn new(root: &Path, number: usize, payloads: &str) -> Self {
        let door =
            Door { ip: format!("127.0.0.{}", number + 10), folder: root.join(number.to_string()) };
        fs::create_dir_all(door.folder.join("disk")).unwrap();
        let faults = Faults::new(&door.folder);
        let machine = Self {
            door,
            faults,
            is_on: true,
            released: None,
            zone: number % 3,
            payloads: payloads.into(),
            archive: Default::default(),
            process: None,
        };
        machine.shell(
            "truncate -s 64M image && mkfs.ext4 -q -m 0 -b 4096 image && mount -o loop image disk",
        );
        machine
    }

    fn shell(&self, line: &str) {
        shell(&format!("cd {} && {line}", self.door.folder.display()));
    }

    pub(super) fn tend(&mut self) {
        self.process.take_if(|it| it.0.try_wait().unwrap().is_some());
        // The token is kept off the disk, which could not be unmounted while another thread read it.
        if let Ok(token) = fs::read(self.door.data().join("token")) {
            fs::write(self.door.folder.join("token.new"), token).unwrap();
            fs::rename(self.door.folder.join("token.new"), self.door.folder.join("token")).unwrap();
        }
        if !self.is_on || self.process.is_some() {
            return;
        }
        let (ip, log) = (&self.door.ip, self.door.folder.join("log"));
        let peers: String =
            (10..14).map(|it| format!(" --peer /ip4/127.0.0.{it}/udp/4747/quic-v1")).collect();
        let options = format!(
            "node -v --listen /ip4/{ip}/udp/4747/quic-v1 --http {ip}:4780 --grace 6s --payloads {}{peers}",
            self.payloads
        );
        let log = File::options().create(true).append(true).open(log).unwrap();
        let mut node = match &self.released {
            Some(binary) => command(binary, &options),
            None => command(
                cluster::binary(),
                &format!(
                    "{options} --zone z{} --seal-after 4s --settle 10s {}",
                    self.zone, self.archive.0
                ),
            ),
        };
        node.env("HINDCAST_DATA", self.door.data())
            .envs(self.faults.environment())
            .envs(self.archive.1.clone());
        node.stdout(log.try_clone().unwrap()).stderr(log);
        self.process = Some(Process::spawn(&mut node));
    }

    pub(super) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.door.folder.join("log")).unwrap()).into()
    }

    pub(super) fn kill(&mut self) {
        (self.is_on, self.process) = (false, None);
    }

    pub(super) fn signal(&self, signal: Signal) {
        self.process.iter().for_each(|it| it.signal(signal));
    }

    /// The disks lose all that was not synced, in the middle of whatever the nodes are doing.
    pub(super) fn cut_power(machines: &mut [Self]) {
        let disks: Vec<String> =
            machines.iter().map(|it| format!("{}/disk", it.door.folder.display())).collect();
        shell(&format!("{} {}", tool("power_cut.py"), disks.join(" ")));
        machines.iter_mut().for_each(Self::kill);
        machines.iter().for_each(|it| it.shell("umount disk && mount -o loop image disk"));
    }

    pub(super) fn fill_disk(&self, is_full: bool) {
        self.shell(if is_full {
            "cat /dev/zero >> disk/other 2>/dev/null; true"
        } else {
            // Without the sync, a power cut could bring the file back for good.
            "rm -f disk/other; sync disk; true"
        });
    }

    /// A restored backup may have brought it back already.
    pub(super) fn unmount_disk(&self, is_away: bool) {
        self.shell(if is_away {
            "cd disk/data; mv a away && mkdir a; true"
        } else {
            "cd disk/data; [ -d away ] && mv -T away a; true"
        });
    }

    pub(super) fn back_up(&self) {
        self.signal(Signal::STOP);
        self.shell("cp -a disk/data backup");
        self.signal(Signal::CONT);
    }

    pub(super) fn restore(&self) {
        self.shell("rm -rf disk/data disk/other && cp -a backup disk/data && sync -f disk");
    }

    /// Empties, cuts short or deletes some files that are not video, and says which.
    pub(super) fn damage(&self, seed: u64) -> Vec<String> {
        let found =
            Outcome::of(command("find", ". -type f").current_dir(self.door.data())).ok().stdout;
        let is_video = |path: &str| {
            let name = path.rsplit('/').next().unwrap();
            path.contains("/slices/")
                && (name == "db" || name == "pack" || name.len() == 64 || path.contains("/blobs/"))
        };
        let (mut paths, mut random) = (Vec::from_iter(found.lines()), StdRng::seed_from_u64(seed));
        paths.retain(|path| !is_video(path));
        paths.sort_unstable();
        let (of_slices, others): (Vec<&str>, Vec<&str>) =
            paths.iter().partition(|it| it.contains("/slices/"));
        let chosen: Vec<&&str> =
            others.sample(&mut random, 3).chain(of_slices.sample(&mut random, 2)).collect();
        let damage = |path: &&str| {
            let (path, quarters) = (self.door.data().join(path), random.random_range(0..4));
            let file = File::options().write(true).open(&path).unwrap();
            match quarters {
                3 => fs::remove_file(&path).unwrap(),
                _ => file.set_len(file.metadata().unwrap().len() * quarters / 4).unwrap(),
            }
            format!(
                "{} {}",
                path.display(),
                ["emptied", "cut", "cut", "deleted"][quarters as usize]
            )
        };
        chosen.into_iter().map(damage).collect()
    }
}
