//! MediaMTX, as a recorder to compare with and as a server to record from.

use std::{fs, path::Path, process::Stdio, thread::sleep, time::Duration};

use hindcast_tests::{Process, command};

const SERVERS: [&str; 5] = ["rtsp", "rtmp", "hls", "webrtc", "srt"];
pub(crate) const RECORDING: &str =
    "pathDefaults:\n  record: yes\n  recordPath: video/%path/%Y-%m-%d_%H-%M-%S-%f\n";

/// Starts it in a folder, with every server off that `config` does not turn on.
pub(crate) fn start(folder: &Path, config: &str) -> Process {
    let off = SERVERS
        .iter()
        .filter(|it| !config.contains(&format!("{it}: yes")))
        .map(|it| format!("{it}: no\n"));
    let config =
        format!("logLevel: error\nudpReadBufferSize: 0\n{}{config}", off.collect::<String>());
    fs::write(folder.join("mediamtx.yml"), config).unwrap();
    let binary = std::env::var_os("MEDIAMTX").unwrap_or("mediamtx".into());
    let process =
        Process::spawn(command(binary, "mediamtx.yml").current_dir(folder).stdout(Stdio::null()));
    sleep(Duration::from_secs(2));
    process
}
