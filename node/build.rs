//! Embeds hls.js if `npm ci` has installed it in `web`. Otherwise the page uses a player of its own.

use std::{env, fs, path::Path};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let script = fs::read("web/node_modules/hls.js/dist/hls.min.js").unwrap_or_default();
    fs::write(Path::new(&env::var("OUT_DIR")?).join("hls.js"), script)?;
    println!("cargo::rerun-if-changed=web");
    Ok(())
}
