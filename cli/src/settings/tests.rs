use super::*;

const REFERENCE: &str = include_str!("../../../deploy/hindcast.toml");

fn defaults() -> Settings {
    Settings {
        config: Config::new("data".into()),
        log: log::Choice::default(),
        warnings: Vec::new(),
    }
}

fn layer(text: &str) -> Result<Layer> {
    let (table, lines) = file::parse(text)?;
    Layer::of_table(table, &lines, Path::new("/etc"), |key| format!("`{key}`"))
}

fn refusal(text: &str) -> String {
    format!("{:#}", layer(text).err().expect("it is refused"))
}

#[test]
fn the_reference_is_the_defaults_and_has_every_key() {
    let mut settings = defaults();
    layer(REFERENCE).unwrap().apply(&mut settings).unwrap();
    assert_eq!(format!("{:#?}", settings.config), format!("{:#?}", defaults().config));
    assert_eq!(
        (settings.log.level.as_deref(), settings.log.format),
        (Some("info"), log::Format::Text)
    );

    // A setting with no default is there as an example, behind `#` and no space.
    let lines = REFERENCE
        .lines()
        .map(|line| line.strip_prefix('#').filter(|it| !it.starts_with(' ')).unwrap_or(line));
    let examples = lines.collect::<Vec<_>>().join("\n");
    let (table, all) = (examples.parse::<Table>().unwrap(), layer(&examples).unwrap());
    for (command, table) in [
        (Keys::command(), &table),
        (Publication::command(), table[PUBLISH][0].as_table().unwrap()),
        (List::command(), table[LINEUP][0].as_table().unwrap()),
    ] {
        command
            .get_arguments()
            .map(table::key)
            .for_each(|key| assert!(table.contains_key(&key), "{key}"));
    }
    let usual = hindcast_proto::records::channel::Settings::default();
    let request = all.publish[0].channel.keeping.request();
    assert_eq!(
        (request.window_ms, request.replicas, request.slice_ms),
        (Some(usual.window_ms), Some(usual.replicas), Some(usual.slice_ms))
    );
}

#[test]
fn a_mistake_is_named_and_no_value_is_shown() {
    assert_eq!(refusal("qouta = '1GB'"), "line 1: there is no key `qouta`; the nearest is `quota`");
    assert_eq!(refusal("\rpeers = []"), "line 2: there is no key `peers`; the nearest is `peer`");
    assert_eq!(refusal("quota = 'lots'"), "line 1: `quota`: write a size like 500MB or 20GiB");
    assert!(refusal("\nquota = '2MB'").starts_with("line 2: `quota`: it must be at least 5"));
    assert_eq!(refusal("log_format = 'xml'"), "line 1: `log_format`: write text or json");
    assert_eq!(
        refusal("[[lineup]]\nfrom = 'a'\n\n[[lineup]]\nonly = 'b'"),
        "line 4: line-up 2 of `lineup`: `from` is missing"
    );
    assert!(
        refusal("[[lineup]]\nfrom = 'a'\nwindow = 'long'")
            .starts_with("line 3: line-up 1 of `lineup`: `window`: write a length")
    );
    assert!(refusal("[[lineup]]\nfrom = 'a'\nwindow = 400").contains("400d for days"));
    assert!(refusal("[[publish]]\nname = 'a'\nfrom = '/a'\nwindow = '6'").contains("6h for hours"));
    for (text, cause) in [
        ("quota = 1GB", "in \"quotes\""),
        ("zone = “a”", "curly"),
        ("zone\u{a0}= 'a'", "no-break"),
        ("zone = '\u{fffd}'", "UTF-8"),
    ] {
        let refusal = refusal(&format!("# one\r\n{text}"));
        assert!(refusal.starts_with("line 2: ") && refusal.contains(cause), "{refusal}");
    }
    assert!(
        refusal("[[publish]]\nname = 'a'\nfrom = 'srt://u:secret@h'\nwindw = 1")
            .ends_with("the nearest is `window`")
    );
    assert!(refusal("[[publish]]\nname = 'a'").ends_with("`from` is missing"));
    assert!(refusal("[[publish]]\nquota = '1GB'").contains("move it above"));
}

#[test]
fn the_environment_outranks_the_file_key_by_key() {
    let mut settings = defaults();
    layer("quota = '1GB'\ncache = 1000\nrelay = true\npeer = 'a.example'")
        .unwrap()
        .apply(&mut settings)
        .unwrap();
    let variables = [
        ("HINDCAST_QUOTA", "2GB"),
        ("HINDCAST_RELAY", "0"),
        ("HINDCAST_PEER", "[::1]:5 b.example"),
        ("HINDCAST_JOIN", "['two words']"),
        ("HINDCAST_PUBLISH", "[{ name = '-a', from = 'udp://127.0.0.1:5000', closed = true }]"),
    ];
    let variable = |name: &str| variables.iter().find(|it| it.0 == name).map(|it| it.1.into());
    Layer::of_environment(variable).unwrap().apply(&mut settings).unwrap();
    let Config { quota_bytes, cache_bytes, relay, peers, declared, .. } = settings.config;
    assert_eq!((quota_bytes, cache_bytes, relay), (Some(2_000_000_000), 1000, false));
    assert_eq!(peers, ["/ip6/::1/tcp/5", "/dns/b.example/tcp/4747"].map(|it| it.parse().unwrap()));
    let Declared { join, publish, .. } = declared.unwrap();
    assert_eq!(
        (&*join[0].channel, &*publish[0].name, publish[0].closed),
        ("two words", "-a", true)
    );
}

#[test]
fn a_source_in_a_file_is_taken_for_a_path_only_if_it_can_be_nothing_else() {
    let source = |from: &str| {
        let mut settings = defaults();
        layer(&format!("[[publish]]\nname = 'a'\nfrom = '{from}'"))?.apply(&mut settings)?;
        anyhow::Ok(settings.config.declared.unwrap().publish.remove(0).source.unwrap())
    };
    for from in ["push", "push:0123456789abcdef"] {
        assert_eq!(source(from).unwrap(), from);
    }
    for from in ["push/secret", "user:secret@camera/1"] {
        assert!(!format!("{:#}", source(from).unwrap_err()).contains("secret"));
    }
}

#[test]
fn letter_case_spacing_and_spelling_make_no_difference() {
    let applied = |text: &str| {
        let mut settings = defaults();
        layer(text).unwrap().apply(&mut settings).unwrap();
        let Declared { publish, lineups, .. } = settings.config.declared.clone().unwrap();
        (
            format!("{:#?}", settings.config),
            settings.log.format,
            serde_json::json!([publish, lineups]),
        )
    };
    let home = std::env::home_dir().unwrap();
    let plain = format!(
        "payloads = 'files'\nmax_upload = '64Mbit'\nlog_format = 'json'\ntls_key = '{0}/k'\n[[publish]]\nname = 'a'\n\
         from = '{0}/a.ts'\nclosed = true\n[[lineup]]\nfrom = '/etc/tv.m3u'\nwindow = '48h'\nonly = ['b']",
        home.display()
    );
    let loose = "Payloads = 'Files'\rMAX-UPLOAD = ' 8MBps '\r\nlog_format = 'JSON'\nlog = 'Warning'\ntls_key = ' ~/k'\n[[Publish]]\nName = 'a '\n\
         From = '~/a.ts'\nclosed = 'Yes'\n[[LINEUP]]\nfrom = ' tv.m3u'\nwindow = '2 Days'\nonly = 'b'\n\u{1a}";
    assert_eq!(applied(loose), applied(&plain));
}

#[test]
fn a_data_folder_that_lies_under_a_folder_named_tilde_stays_there() {
    let folder = tempfile::tempdir().unwrap();
    let (config, data) =
        (folder.path().join("hindcast.toml"), folder.path().join("~/hindcast-data"));
    std::fs::write(&config, "data = '~/hindcast-data'").unwrap();
    assert_eq!(data_in(&config).unwrap(), std::env::home_dir().map(|it| it.join("hindcast-data")));
    std::fs::create_dir_all(&data).unwrap();
    assert_eq!(data_in(&config).unwrap(), Some(data));
}
