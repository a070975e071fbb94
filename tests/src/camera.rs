//! An RTSP camera on loopback. ffmpeg makes its RTP, and this puts that into the connection.

use std::{
    fs,
    io::{self, BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream, UdpSocket},
    path::Path,
    process::Stdio,
    sync::{Arc, Mutex},
    time::Duration,
};

use crate::{Outcome, Process, cluster::free_address, command};

#[derive(Clone)]
pub struct Camera {
    /// ffmpeg's arguments up to its outputs, and those of each of its tracks.
    input: String,
    tracks: Vec<String>,
    /// So many of the tracks are sent. The others are only announced.
    sent: usize,
    /// It answers no request once it plays, and its sessions are short.
    is_deaf: bool,
}

impl Camera {
    /// Each connection gets the file once, in real time. `sound` has the options of its sound track.
    pub fn start(file: &Path, picture: &str, sound: &str, is_mute: bool) -> SocketAddr {
        let tracks = vec![format!("-map 0:v {picture}"), format!("-map 0:a {sound}")];
        let input = format!("-v error -re -i {}", file.display());
        Self { input, tracks, sent: 2 - usize::from(is_mute), is_deaf: false }.listen()
    }

    /// Its picture is stamped as lasting `stretch` times as long as it does. Its sound is right, and it answers
    /// no keep-alive.
    pub fn faulty(file: &Path, stretch: f64) -> SocketAddr {
        let picture = format!("-map 0:v -c copy -bsf:v setts=ts=TS*{stretch}");
        let (input, tracks) = (
            format!("-v error -re -i {}", file.display()),
            vec![picture, "-map 0:a -c copy".into()],
        );
        Self { input, tracks, sent: 2, is_deaf: true }.listen()
    }

    fn listen(self) -> SocketAddr {
        let listener = TcpListener::bind(free_address()).unwrap();
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let camera = self.clone();
                std::thread::spawn(move || camera.serve(stream));
            }
        });
        address
    }

    fn ffmpeg(&self, options: &str, ports: &[UdpSocket]) -> std::process::Command {
        let output = |(track, port): (&String, &UdpSocket)| {
            let port = port.local_addr().unwrap();
            format!(
                " {track} {options} -f rtp -rtpflags skip_rtcp rtp://{port}?localaddr=127.0.0.1"
            )
        };
        command(
            "ffmpeg",
            &(self.input.clone() + &self.tracks.iter().zip(ports).map(output).collect::<String>()),
        )
    }

    fn describe(&self) -> String {
        let (ports, file) = (
            [(); 2].map(|()| UdpSocket::bind(free_address()).unwrap()),
            tempfile::NamedTempFile::new().unwrap(),
        );
        Outcome::of(self.ffmpeg("-t 0.1", &ports).arg("-sdp_file").arg(file.path())).ok();
        let text = fs::read_to_string(file).unwrap();
        let line = |(number, line): (usize, &str)| match line.splitn(3, ' ').collect::<Vec<_>>()[..]
        {
            [kind, _, rest] if kind.starts_with("m=") => {
                format!("{kind} 0 {rest}\r\na=control:track{number}\r\n")
            }
            _ => format!("{line}\r\n"),
        };
        text.lines().filter(|it| it.contains('=')).enumerate().map(line).collect()
    }

    /// It wants a password by Digest, and takes any answer that has the user's name.
    fn serve(&self, stream: TcpStream) -> io::Result<()> {
        let (mut lines, out, mut sender) = (
            BufReader::new(stream.try_clone()?).lines().map_while(Result::ok),
            Arc::new(Mutex::new(stream)),
            None,
        );
        while let Some(request) = lines.next() {
            let head: Vec<String> = lines.by_ref().take_while(|it| !it.is_empty()).collect();
            let field = |name: &str| {
                head.iter().find_map(|it| it.strip_prefix(name)).unwrap_or_default().trim()
            };
            if self.is_deaf && sender.is_some() {
                continue;
            }
            let timeout = if self.is_deaf { ";timeout=4" } else { "" };
            // What a client sends of RTCP runs into its next request.
            let is = |method: &str| request.contains(&format!("{method} rtsp"));
            let (status, fields, body) = match () {
                () if !field("Authorization:").contains("username=\"admin\"") => (
                    "401 Unauthorized",
                    "WWW-Authenticate: Digest realm=\"camera\", nonce=\"1\"\r\n".into(),
                    String::new(),
                ),
                () if is("DESCRIBE") => {
                    ("200 OK", "Content-Type: application/sdp\r\n".into(), self.describe())
                }
                () if is("SETUP") => (
                    "200 OK",
                    format!("Session: 1{timeout}\r\nTransport: {}\r\n", field("Transport:")),
                    String::new(),
                ),
                () => ("200 OK", "Session: 1\r\n".into(), String::new()),
            };
            let answer = format!(
                "RTSP/1.0 {status}\r\nCSeq: {}\r\n{fields}Content-Length: {}\r\n\r\n{body}",
                field("CSeq:"),
                body.len()
            );
            out.lock().unwrap().write_all(answer.as_bytes())?;
            if is("PLAY") && status == "200 OK" {
                sender = Some(self.play(&out));
            }
        }
        drop(sender);
        Ok(())
    }

    fn play(&self, out: &Arc<Mutex<TcpStream>>) -> Process {
        let ports: Vec<UdpSocket> =
            (0..self.sent).map(|_| UdpSocket::bind(free_address()).unwrap()).collect();
        let process = Process::spawn(self.ffmpeg("", &ports).stdout(Stdio::null()));
        for (channel, port) in (0..).step_by(2).zip(ports) {
            let (out, mut packet) = (out.clone(), [0; 2048]);
            port.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            std::thread::spawn(move || {
                while let Ok(size) = port.recv(&mut packet) {
                    let framed =
                        [&[b'$', channel][..], &(size as u16).to_be_bytes(), &packet[..size]]
                            .concat();
                    let _ = out.lock().unwrap().write_all(&framed);
                }
            });
        }
        process
    }
}
