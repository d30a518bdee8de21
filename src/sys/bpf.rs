//! Loads an XDP program, attaches it by a link that dies with the process, and maps its arrays.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, anyhow, bail, ensure};
use caps::Capability::{CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW, CAP_PERFMON, CAP_SYS_ADMIN};
use libbpf_rs::{Map, MapCore, MapFlags, Object, ObjectBuilder, libbpf_sys};
use nix::errno::Errno;
use nix::sys::mman;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub fn require_capabilities() -> Result<()> {
    let has = |capability| super::privileges::has(capability);
    let is_missing = |&capability: &_| {
        !(has(capability) || matches!(capability, CAP_BPF | CAP_PERFMON) && has(CAP_SYS_ADMIN))
    };
    let missing: Vec<_> = [CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN, CAP_NET_RAW]
        .into_iter()
        .filter(is_missing)
        .map(|capability| capability.to_string())
        .collect();
    ensure!(
        missing.is_empty(),
        "AF_XDP needs {}, which this user lacks; run as root, or grant them",
        missing.join(", ")
    );
    Ok(())
}

/// An object file that `build.rs` made, aligned as libelf wants it.
macro_rules! bpf_object {
    ($name:literal) => {{
        #[repr(C, align(8))]
        struct Aligned<Bytes: ?Sized>(Bytes);
        const OBJECT: &Aligned<[u8]> =
            &Aligned(*include_bytes!(concat!(env!("OUT_DIR"), "/", $name)));
        &OBJECT.0
    }};
}
pub(crate) use bpf_object;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Native,
    Generic,
}

pub struct Program {
    object: Object,
    name: &'static str,
    link: Option<OwnedFd>,
}

impl Program {
    /// Loads the program `name`. Only one that is bound to a device may read that device's stamps.
    pub fn load(
        bytes: &[u8],
        name: &'static str,
        bound_to: Option<u32>,
        sizes: &[(&str, u32)],
    ) -> Result<Self> {
        libbpf_rs::set_print(Some((libbpf_rs::PrintLevel::Warn, |_, text| {
            log::debug!("{text}")
        })));
        let mut open = ObjectBuilder::default().open_memory(bytes)?;
        for mut program in open.progs_mut() {
            program.set_autoload(program.name() == name);
            if let Some(interface) = bound_to {
                program.set_ifindex(interface);
                program.set_flags(libbpf_sys::BPF_F_XDP_DEV_BOUND_ONLY);
            }
        }
        for mut map in open.maps_mut() {
            if let Some(&(_, entries)) = sizes.iter().find(|(name, _)| map.name() == *name) {
                map.set_max_entries(entries)?;
            }
        }
        let object = open.load().or_else(|error| {
            require_capabilities()?;
            bail!("the kernel refused the XDP program ({error}); it needs Linux 6.1 or later, and TOCKD_LOG=debug shows more")
        })?;
        Ok(Self {
            object,
            name,
            link: None,
        })
    }

    fn program(&self) -> Result<libbpf_rs::Program<'_>> {
        self.object
            .progs()
            .find(|program| program.name() == self.name)
            .context("the XDP program is missing")
    }

    pub fn attach(&mut self, interface: u32, mode: Mode) -> Result<()> {
        let flags = if mode == Mode::Native {
            libbpf_sys::XDP_FLAGS_DRV_MODE
        } else {
            libbpf_sys::XDP_FLAGS_SKB_MODE
        };
        let options = libbpf_sys::bpf_link_create_opts {
            sz: size_of::<libbpf_sys::bpf_link_create_opts>() as _,
            flags,
            ..Default::default()
        };
        let program = self.program()?.as_fd().as_raw_fd();
        // SAFETY: the options outlive the call and state their own size.
        let fd = unsafe {
            libbpf_sys::bpf_link_create(program, interface as i32, libbpf_sys::BPF_XDP, &options)
        };
        if fd < 0 {
            return Err(match Errno::from_raw(-fd) {
                Errno::EBUSY | Errno::EEXIST => {
                    anyhow!("another XDP program is attached; stop its owner (`ip link` shows it)")
                }
                error => anyhow!("the XDP program could not be attached: {}", error.desc()),
            });
        }
        // SAFETY: the kernel has just given us this descriptor.
        self.link = Some(unsafe { OwnedFd::from_raw_fd(fd) });
        Ok(())
    }

    /// Native if the driver allows it, and otherwise generic.
    pub fn attach_best(&mut self, interface: u32) -> Result<Mode> {
        let mut attach = |mode| self.attach(interface, mode).map(|()| mode);
        attach(Mode::Native).or_else(|_| attach(Mode::Generic))
    }

    pub fn map(&self, name: &str) -> Result<Map<'_>> {
        self.object
            .maps()
            .find(|map| map.name() == name)
            .with_context(|| format!("the XDP program has no map {name}"))
    }

    pub fn steer_queue_to(&self, queue: u32, socket: BorrowedFd<'_>) -> Result<()> {
        Ok(self.map("sockets")?.update(
            queue.as_bytes(),
            socket.as_raw_fd().as_bytes(),
            MapFlags::ANY,
        )?)
    }

    pub fn memory(&self, name: &str) -> Result<Memory> {
        let map = self.map(name)?;
        let length = map.value_size() as usize * map.info()?.info.max_entries as usize;
        let access = mman::ProtFlags::PROT_READ | mman::ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping at an address of the kernel's choosing overlaps nothing of ours.
        let start = unsafe {
            mman::mmap(
                None,
                length.try_into()?,
                access,
                mman::MapFlags::MAP_SHARED,
                &map,
                0,
            )
        }?;
        Ok(Memory { start, length })
    }

    /// Runs the program on one frame, and gives its verdict and the frame as it left it.
    #[cfg(test)]
    pub fn test_run(&mut self, frame: &[u8]) -> Result<(u32, Vec<u8>)> {
        let mut out = vec![0; 4096];
        let program = self
            .object
            .progs_mut()
            .find(|program| program.name() == self.name)
            .context("missing")?;
        let output = program.test_run(libbpf_rs::ProgramInput {
            data_in: Some(frame),
            data_out: Some(&mut out),
            ..Default::default()
        })?;
        Ok((
            output.return_value,
            output.data.unwrap_or_default().to_vec(),
        ))
    }
}

/// An array map, as words that the kernel may change at any time.
pub struct Memory {
    start: NonNull<std::ffi::c_void>,
    length: usize,
}

// SAFETY: the memory is reached only through atomics.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

impl Memory {
    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, this long, and lives as long as `self`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), self.length / 8) }
    }

    /// Offsets and sizes are in bytes, and whole words.
    pub fn write<T: IntoBytes + Immutable + ?Sized>(&self, offset: usize, value: &T) {
        for (word, bytes) in self
            .words()
            .iter()
            .skip(offset / 8)
            .zip(value.as_bytes().as_chunks().0)
        {
            word.store(u64::from_ne_bytes(*bytes), Ordering::Release);
        }
    }

    pub fn read<T: FromBytes + IntoBytes>(&self, offset: usize) -> T {
        let mut value = T::new_zeroed();
        for (word, bytes) in self
            .words()
            .iter()
            .skip(offset / 8)
            .zip(value.as_mut_bytes().as_chunks_mut().0)
        {
            *bytes = word.load(Ordering::Acquire).to_ne_bytes();
        }
        value
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: every borrow of the mapping has ended.
        let _ = unsafe { mman::munmap(self.start, self.length) };
    }
}
