//! Embeds hls.js if `npm ci` has installed it in `web`. Otherwise the page loads it from a CDN.

use std::{env, fs, path::Path};

/// The version in `web/package.json`, and the SHA-384 of its `dist/hls.min.js`.
const VERSION: &str = "1.7.5";
const INTEGRITY: &str = "sha384-OYXwUsBNRex9vwWB4Qxhv5BJQXmysScivKT6Q/AC3xiCOcczxtUcVMrTZ4DbM7M2";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let has = |path: &str, entry: &str| {
        fs::read_to_string(path)
            .is_ok_and(|text| text.contains(&format!("\"{entry}\": \"{VERSION}\"")))
    };
    if !has("web/package.json", "hls.js") {
        return Err("hls.js has a new version; give it and its hash in node/build.rs".into());
    }
    let script = fs::read("web/node_modules/hls.js/dist/hls.min.js").ok();
    let script = script.filter(|_| has("web/node_modules/hls.js/package.json", "version"));
    fs::write(Path::new(&env::var("OUT_DIR")?).join("hls.js"), script.unwrap_or_default())?;
    println!("cargo::rerun-if-changed=web");
    println!(
        "cargo::rustc-env=HLS_JS_CDN=https://cdn.jsdelivr.net/npm/hls.js@{VERSION}/dist/hls.min.js"
    );
    println!("cargo::rustc-env=HLS_JS_INTEGRITY={INTEGRITY}");
    Ok(())
}
