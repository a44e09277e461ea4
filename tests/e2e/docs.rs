//! The manual's `varcast` commands run as they are written.

use std::path::Path;
use std::process::Command;

use crate::harness::{Daemon, Folder, Output, hour};

#[test]
fn every_block_of_commands_in_the_readme_and_the_docs_runs() {
    let (root, folder) = (Path::new(env!("CARGO_MANIFEST_DIR")), Folder::with("", ""));
    Output::of(Command::new("cp").arg("-R").arg(root.join("config")).arg(folder.path(""))).ok();
    folder.write(
        "history.csv",
        (0..60).fold("time,A\n".into(), |rows: String, step| format!("{rows}{},{}\n", hour(step), step % 7)),
    );
    let (programs, mut count) = (Path::new(env!("CARGO_BIN_EXE_varcast")).with_file_name(""), 0);
    let mut run = |page: &Path, address: &str| {
        let text = std::fs::read_to_string(page).unwrap();
        let blocks = text.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
        for block in blocks.filter(|block| block.starts_with("varcast ")) {
            // A daemon in the foreground would never end, so its system is only loaded.
            let line = |line: &str| {
                if line.ends_with('&') { line.into() } else { line.replace("varcast serve", "varcast check") }
            };
            let script = block.lines().map(line).collect::<Vec<String>>().join("\n");
            let mut shell = Command::new("bash");
            shell
                .args([
                    "-ec",
                    &format!("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}\nwait || true"),
                ])
                .current_dir(folder.path(""));
            shell.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
            Output::of(shell.envs([("VARCAST_LISTEN", address), ("VARCAST_SERVER", address)])).ok();
            count += 1;
        }
    };
    let free = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    run(&root.join("README.md"), &free.to_string());
    let daemon =
        Daemon::start(&folder, folder.command("serve config/river/system.toml --listen 127.0.0.1:0"));
    // The Python package's tests run the tutorial.
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    pages
        .filter(|page| page.is_file() && !page.ends_with("tutorial.md"))
        .for_each(|page| run(&page, &daemon.address));
    assert!(count >= 8, "{count}");
}
