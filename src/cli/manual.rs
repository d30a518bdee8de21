//! `tockd manual`: writes the man pages and shell completions that the package installs.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use clap_complete::Shell;

#[derive(clap::Args)]
pub struct Manual {
    /// The folder to write `man/` and `completions/` in
    folder: PathBuf,
}

impl Manual {
    pub fn write(self, programs: [clap::Command; 3]) -> Result<()> {
        let pages = self.folder.join("man");
        let completions = self.folder.join("completions");
        fs::create_dir_all(&pages)?;
        fs::create_dir_all(&completions)?;
        for mut program in programs {
            clap_mangen::generate_to(program.clone(), &pages)?;
            let name = program.get_name().to_owned();
            for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
                clap_complete::generate_to(shell, &mut program, &name, &completions)?;
            }
        }
        Ok(())
    }
}
