//! Test video from ffmpeg, and a sender that plays it over UDP.

use std::{
    collections::HashMap,
    net::{SocketAddr, UdpSocket},
    ops::Range,
    path::{Path, PathBuf},
    sync::{Arc, LazyLock, Mutex, OnceLock},
    time::{Duration, Instant},
};

use crate::{Outcome, Process, built, command};

pub const PICTURE: &str = "-f lavfi -i testsrc2=s=160x120:r=25";
pub const SOUND: &str = "-f lavfi -i anoisesrc=r=48000:a=0.1:seed=1";
pub const H264: &str = "-c:v libx264 -preset veryfast -b:v 150k -sc_threshold 0";
pub const AAC: &str = "-c:a aac -b:a 48k";

/// The output of an ffmpeg command line, which is made once and kept beside the build.
pub fn encode(arguments: &str) -> PathBuf {
    static MADE: LazyLock<Mutex<HashMap<String, Arc<OnceLock<PathBuf>>>>> =
        LazyLock::new(Mutex::default);
    let cell = MADE.lock().unwrap().entry(arguments.into()).or_default().clone();
    let make = || {
        let folder = built("hindcast").with_file_name("feeds");
        let path = folder
            .join(format!("{:.16}", hindcast_proto::basics::id::Hash::of(arguments.as_bytes())));
        if !path.exists() {
            std::fs::create_dir_all(&folder).unwrap();
            let draft = path.with_extension(std::process::id().to_string());
            Outcome::of(command("ffmpeg", &format!("-v error -y {arguments}")).arg(&draft)).ok();
            std::fs::rename(draft, &path).unwrap();
        }
        path
    };
    cell.get_or_init(make).clone()
}

/// H.264 and AAC, with a keyframe every 2 s unless `options` say otherwise.
pub fn tv(seconds: u32, options: &str) -> PathBuf {
    encode(&format!("{PICTURE} {SOUND} -t {seconds} {H264} -g 50 {AAC} {options} -f mpegts"))
}

/// Tiny pictures at 2 a second, each unlike the others, with a keyframe every 2 s.
pub fn long(seconds: u32) -> PathBuf {
    encode(&format!(
        "-f lavfi -i color=gray:s=32x32:r=2,noise=alls=30:allf=t -t {seconds} {H264} -b:v 8k -g 4 -f mpegts"
    ))
}

/// Video of about this rate that is quick to make.
pub fn heavy(seconds: u32, kbit: u32) -> PathBuf {
    let picture = "-f lavfi -i color=gray:s=256x144:r=10,noise=alls=60:allf=t";
    encode(&format!(
        "{picture} -t {seconds} {H264} -preset ultrafast -b:v {kbit}k -maxrate {kbit}k -bufsize {kbit}k -g 20 -f mpegts"
    ))
}

/// Pictures that show their second, counted from `first`, as ten stripes in binary: the lowest
/// bit on the left, white for 1.
pub fn counting(first: u32, seconds: u32, options: &str) -> PathBuf {
    let stripes =
        format!("geq=lum='16+219*mod(floor((floor(T)+{first})/pow(2,X)),2)':cb=128:cr=128");
    encode(&format!(
        "-f lavfi -i color=s=10x2:r=25,{stripes},scale=160:90:flags=neighbor {SOUND} -t {seconds} {H264} -g 50 {AAC} {options} -f mpegts"
    ))
}

/// Sends a file in real time until it is dropped.
pub fn broadcast(file: &Path, port: SocketAddr) -> Process {
    let arguments = format!("{}&localaddr=127.0.0.1", sending(file, port));
    Process::spawn(&mut command("ffmpeg", &arguments))
}

/// ffmpeg's arguments for that.
pub fn sending(file: &Path, port: SocketAddr) -> String {
    format!("-v error -re -i {} -c copy -f mpegts udp://{port}?pkt_size=1316", file.display())
}

/// A file as datagrams, each with its time by the PCR.
pub struct Sender {
    pub datagrams: Vec<(Duration, Vec<u8>)>,
    pub speed: f64,
}

impl Sender {
    pub fn new(file: &Path) -> Self {
        Self::sized(file, 1316)
    }

    pub fn sized(file: &Path, size: usize) -> Self {
        let bytes = std::fs::read(file).unwrap();
        let (mut last, mut elapsed) = (None, 0);
        let times = bytes.chunks_exact(188).map(|packet| {
            if packet[3] & 0x20 != 0 && packet[4] >= 7 && packet[5] & 0x10 != 0 {
                let pcr =
                    packet[6..11].iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte)) >> 7;
                elapsed += last
                    .replace(pcr)
                    .map_or(0, |last| (pcr.wrapping_sub(last) % (1 << 33)).min(45_000));
            }
            Duration::from_secs_f64(elapsed as f64 / 90_000.0)
        });
        let times: Vec<Duration> = times.collect();
        let datagrams = bytes
            .chunks(size)
            .enumerate()
            .map(|(number, chunk)| (times[number * size / 188], chunk.to_vec()));
        Self { datagrams: datagrams.collect(), speed: 1.0 }
    }

    pub fn at_speed(self, speed: f64) -> Self {
        Self { speed, ..self }
    }

    pub fn send(&self, targets: &[SocketAddr]) {
        self.send_part(0.0..f64::MAX, targets);
    }

    /// Sends what is due between two times in the file, in seconds.
    pub fn send_part(&self, part: Range<f64>, targets: &[SocketAddr]) {
        // Any other target is on a test's own network, where the sender then is too.
        let local = match targets[0].ip() {
            ip if ip.is_loopback() && ip.is_ipv4() => "127.0.0.1:0",
            ip if ip.is_ipv4() => "0.0.0.0:0",
            _ => "[::]:0",
        };
        let (socket, started) = (UdpSocket::bind(local).unwrap(), Instant::now());
        for (due, datagram) in
            self.datagrams.iter().filter(|(due, _)| part.contains(&due.as_secs_f64()))
        {
            let due = Duration::from_secs_f64((due.as_secs_f64() - part.start) / self.speed);
            std::thread::sleep(due.saturating_sub(started.elapsed()));
            for target in targets {
                socket.send_to(datagram, target).unwrap();
            }
        }
    }
}

/// H.264, and SVC in three layers with that as its base. No encoder at hand makes SVC, so its NAL
/// units are put around those of x264, with filler in them.
pub fn svc() -> (PathBuf, Vec<u8>) {
    let (plain, mut stream) = (encode(&format!("{PICTURE} -t 7 {H264} -g 25 -f h264")), Vec::new());
    for (number, nal) in
        hindcast_proto::vod::item::svc::nal_units(&std::fs::read(&plain).unwrap()).enumerate()
    {
        let mut put = |nal: &[u8]| stream.extend([&[0, 0, 0, 1], nal].concat());
        let is_slice = matches!(nal[0] & 31, 1 | 5);
        if is_slice {
            put(&[0x6e, 0x80, 0x80, 0x07, 0x20]);
        }
        put(nal);
        for ids in [0x10, 0x11].into_iter().filter(|_| is_slice) {
            put(&[&[0x74, 0x80, ids, 0x07][..], &[number as u8 | 0x80; 1500]].concat());
        }
    }
    (plain, stream)
}

/// A short MP4 with sound.
pub fn clip(seconds: u32) -> PathBuf {
    encode(&format!("{PICTURE} {SOUND} -t {seconds} {H264} -g 50 {AAC} -f mp4"))
}

pub fn png() -> PathBuf {
    encode(&format!("{PICTURE} -frames:v 1 -c:v png -f image2pipe"))
}

/// Hours of the smallest pictures, in segments of this many seconds. It repeats every ten minutes.
pub fn hours(hours: u32, segment_s: u32) -> PathBuf {
    let picture = format!("-f lavfi -i color=gray:s=16x16:r=2/{segment_s},noise=alls=30:allf=t");
    let once = encode(&format!("{picture} -t 600 {H264} -bf 0 -crf 30 -g 2 -f mp4"));
    encode(&format!("-stream_loop {} -i {} -c copy -f mpegts", 6 * hours - 1, once.display()))
}

/// Hours of pictures that show which two minutes of the day it is, as `counting` shows seconds.
pub fn dial(hours: u32, segment_s: u32) -> PathBuf {
    let stripes = "geq=lum='16+219*mod(floor(floor(T/120)/pow(2,X)),2)':cb=128:cr=128";
    let picture = format!("color=s=10x2:r=2/{segment_s},{stripes},scale=160:16:flags=neighbor");
    encode(&format!(
        "-f lavfi -i {picture} -t {} {H264} -bf 0 -crf 30 -g 2 -f mpegts",
        hours * 3600
    ))
}
