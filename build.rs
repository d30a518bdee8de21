//! Compiles the XDP programs, and gives Rust the types that it shares with them and with the
//! kernel's ethtool interface.

use std::error::Error;
use std::path::{Path, PathBuf};

use bindgen::callbacks::{DeriveInfo, ParseCallbacks, TypeKind};
use libbpf_cargo::SkeletonBuilder;

/// Lets the structs of `bpf/shared.h` be read from and written to the bytes of a BPF map.
#[derive(Debug)]
struct PlainData;

impl ParseCallbacks for PlainData {
    fn add_derives(&self, info: &DeriveInfo<'_>) -> Vec<String> {
        if info.kind != TypeKind::Struct {
            return Vec::new();
        }
        vec![
            "zerocopy::FromBytes".into(),
            "zerocopy::IntoBytes".into(),
            "zerocopy::Immutable".into(),
        ]
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=bpf");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    compile_xdp_programs(&out)?;
    generate_shared_types(&out)?;
    generate_ethtool_types(&out)
}

fn compile_xdp_programs(out: &Path) -> Result<(), Box<dyn Error>> {
    // Debian keeps <asm/types.h> here, where clang does not look when its target is BPF.
    let system_headers = format!(
        "-I/usr/include/{}-linux-gnu",
        std::env::var("CARGO_CFG_TARGET_ARCH")?
    );
    for (source, object, hardware) in [
        ("bpf/server.bpf.c", "server.o", "-DHARDWARE_STAMPS=0"),
        (
            "bpf/server.bpf.c",
            "server-hardware.o",
            "-DHARDWARE_STAMPS=1",
        ),
        ("bpf/load.bpf.c", "load.o", "-DHARDWARE_STAMPS=0"),
        ("bench/echo.bpf.c", "echo.o", "-DHARDWARE_STAMPS=0"),
    ] {
        println!("cargo:rerun-if-changed={source}");
        SkeletonBuilder::new()
            .source(source)
            .obj(out.join(object))
            .clang_args([
                "-Wall",
                "-Werror",
                "-mcpu=v3",
                "-fno-strict-aliasing",
                "-Ibpf",
                &system_headers,
                hardware,
            ])
            .build()?;
    }
    Ok(())
}

fn generate_shared_types(out: &Path) -> Result<(), Box<dyn Error>> {
    bindgen::Builder::default()
        .header("bpf/shared.h")
        .allowlist_file("bpf/shared.h")
        .prepend_enum_name(false)
        .layout_tests(false)
        .formatter(bindgen::Formatter::None)
        .parse_callbacks(Box::new(PlainData))
        .generate()?
        .write_to_file(out.join("shared.rs"))?;
    Ok(())
}

fn generate_ethtool_types(out: &Path) -> Result<(), Box<dyn Error>> {
    bindgen::Builder::default()
        .header_contents("ethtool_requests.h", "#include <linux/ethtool.h>")
        .allowlist_type("ethtool_(channels|cmd|drvinfo|ringparam|ts_info|value|flags)")
        .allowlist_var("ETHTOOL_G.*|DUPLEX_.*")
        .prepend_enum_name(false)
        .derive_default(true)
        .layout_tests(false)
        .generate_comments(false)
        .formatter(bindgen::Formatter::None)
        .generate()?
        .write_to_file(out.join("ethtool.rs"))?;
    Ok(())
}
