//! `hindcast node &` and the next command, launched together on one data folder.

use std::{
    fs::{self, File},
    process::Stdio,
};

use hindcast_tests::{
    Process,
    cluster::{Node, free_address, text},
    wait_until,
};

/// Any node that a command starts stays on loopback.
fn folder() -> Node {
    let mut node = Node::new("");
    node.environment =
        [("HINDCAST_LISTEN", "/ip4/127.0.0.1/tcp/0"), ("HINDCAST_HTTP", "127.0.0.1:0")]
            .map(|(name, value)| (name.into(), value.into()))
            .into();
    fs::write(node.path("tv.m3u"), format!("#EXTINF:-1,news\nudp://{}\n", free_address())).unwrap();
    node
}

/// What it says goes to the file `said`.
fn launch(node: &Node, arguments: &str) -> Process {
    let said = File::options().create(true).append(true).open(node.path("said")).unwrap();
    Process::spawn(node.command(arguments).stdout(Stdio::null()).stderr(said))
}

fn wait_for_words(node: &Node, words: &str) {
    wait_until(words, || fs::read_to_string(node.path("said")).unwrap().contains(words));
}

#[test]
fn every_kind_of_command_finds_a_node_that_was_launched_just_before_it() {
    // From the second round on, the folder has the address of a node that was killed.
    let node = folder();
    for command in ["id", "lineup import tv.m3u", "status", "lineup tv", "slices news", "token"] {
        let mut process = launch(&node, "node");
        let answer = node.json(command);
        assert!(command != "id" || answer["peer_id"] == node.status()["peer_id"]);
        assert!(process.0.try_wait().unwrap().is_none(), "{command}");
    }
}

#[test]
fn commands_wait_for_as_long_as_a_node_is_starting() {
    let mut node = folder();
    node.start();
    let claim = File::create(node.path("data/starting")).unwrap();
    claim.lock().unwrap();
    let mut commands = ["status", "lineup import tv.m3u"].map(|it| launch(&node, it));
    wait_until("both to wait", || {
        fs::read_to_string(node.path("said")).unwrap().matches("Waiting for the node").count() == 2
    });
    drop(claim);
    assert_eq!(commands.each_mut().map(Process::wait), [Some(0); 2]);
    assert_eq!(node.channel()["name"], "news");
}

#[test]
fn a_node_that_comes_late_takes_over_from_the_one_that_a_command_has_started() {
    let mut node = folder();
    let mut import = launch(&node, &format!("lineup import tv.m3u {}", node.listen_options()));
    wait_for_words(&node, "The node runs until");
    node.start();
    assert_eq!(import.wait(), Some(0));
    wait_for_words(&node, "takes over");
    assert!(text(&node.named("news")["feed"]["source"]).starts_with("udp://"));
    node.run("node").says(1, &["in use by another node"]);
}

#[test]
fn of_two_commands_that_would_start_a_node_one_does_and_the_other_uses_it() {
    let node = folder();
    let mut commands = ["one", "two"]
        .map(|name| launch(&node, &format!("publish {name} --from udp://{}", free_address())));
    wait_until("one to end", || commands.iter_mut().any(|it| it.0.try_wait().unwrap().is_some()));
    wait_until("both channels", || node.status()["channels"].as_array().unwrap().len() == 2);
    let mut codes = commands.each_mut().map(|it| it.0.try_wait().unwrap().map(|it| it.code()));
    codes.sort();
    assert_eq!(codes, [None, Some(Some(0))]);
}
