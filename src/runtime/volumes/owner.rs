//! Lets an image's `USER` write to its volumes. Docker creates a volume with root as its owner.

use anyhow::Result;

use super::named::{CopyUp, RequiredVolume, Volumes};
use crate::host::Output;
use crate::runtime::container_files::{ContainerFiles, with_container};

#[derive(Clone, Copy, Debug, PartialEq)]
struct Ids {
    user: u64,
    group: u64,
}

impl Volumes<'_> {
    /// Makes `user` the owner of each volume's top folder, if root owns it. The files in it are
    /// left alone. So is a folder of another user, because the live release may run as that user.
    pub async fn set_owner(
        &self,
        user: &str,
        image: &str,
        required: &[RequiredVolume],
        out: &dyn Output,
    ) -> Result<()> {
        let mounts = self.mounts(required, CopyUp::Enabled).await?;
        with_container(self.docker, &self.helper_name(), image, mounts.clone(), async |files| {
            let passwd = files.read_text("/etc/passwd").await?;
            let groups = files.read_text("/etc/group").await?;
            let Some(ids) = look_up(user, &passwd, &groups) else {
                out.say(&format!(
                    "warning: the image's USER {user} is not in its /etc/passwd, so it may be \
                     unable to write to the volumes: give USER as a number"
                ));
                return Ok(());
            };
            for (volume, mount) in required.iter().zip(&mounts) {
                if let Some(owner) = set_folder_owner(&files, &volume.path, ids).await? {
                    let Ids { user, group } = ids;
                    out.say(&format!(
                        "warning: files in {} belong to user {owner}, and the image runs as user \
                         {user}. If the app must change them, run this on the server: \
                         chown -R {user}:{group} \
                         \"$(docker volume inspect -f '{{{{.Mountpoint}}}}' {})\"",
                        volume.path,
                        mount.source.as_deref().unwrap_or_default(),
                    ));
                }
            }
            Ok(())
        })
        .await
    }
}

/// Changes the owner of a folder from root to `ids`. Returns the other user whose files are still
/// in the folder, if there is one.
async fn set_folder_owner(files: &ContainerFiles<'_>, path: &str, ids: Ids) -> Result<Option<u64>> {
    let entries = files.first_entries(path).await?;
    let Some(((folder, _), inside)) = entries.split_first() else { return Ok(None) };
    if !folder.entry_type().is_dir() || can_write(folder, ids)? {
        return Ok(None);
    }
    let owner = folder.uid()?;
    if owner == 0 {
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(tar::EntryType::Directory);
        header.set_size(0);
        header.set_mode(folder.mode()? | 0o700);
        header.set_mtime(folder.mtime()?);
        header.set_uid(ids.user);
        header.set_gid(ids.group);
        files.set_owner(path, header).await?;
    }
    Ok((owner != 0 || !inside.is_empty()).then_some(owner))
}

fn can_write(folder: &tar::Header, ids: Ids) -> Result<bool> {
    let mode = folder.mode()?;
    let by_group = folder.gid()? == ids.group && mode & 0o020 != 0;
    Ok(folder.uid()? == ids.user || by_group || mode & 0o002 != 0)
}

/// Reads `USER[:GROUP]` as Docker does. Each part is a name or a number.
fn look_up(user: &str, passwd: &str, groups: &str) -> Option<Ids> {
    // In both files the name is the first field, and the id the third.
    fn row<'a>(file: &'a str, key: &str) -> Option<Vec<&'a str>> {
        let mut rows = file.lines().map(|line| line.split(':').collect::<Vec<_>>());
        rows.find(|fields| fields[0] == key || fields.get(2) == Some(&key))
    }
    let number = |row: &Option<Vec<&str>>, field: usize| row.as_ref()?.get(field)?.parse().ok();
    let (user, group) = user.split_once(':').unwrap_or((user, ""));
    let account = row(passwd, user);
    let group = match group {
        "" => number(&account, 3).unwrap_or(0),
        _ => group.parse().ok().or(number(&row(groups, group), 2))?,
    };
    Some(Ids { user: user.parse().ok().or(number(&account, 2))?, group })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_and_a_group_are_names_or_numbers() {
        let find = |user| look_up(user, "root:x:0:0::/:\napp:x:1000:50::/:", "staff:x:60:");
        for (text, user, group) in [
            ("app", 1000, 50),
            ("1000", 1000, 50),
            ("app:staff", 1000, 60),
            ("7:8", 7, 8),
            ("7", 7, 0),
        ] {
            assert_eq!(find(text), Some(Ids { user, group }), "{text}");
        }
        assert_eq!((find("nobody"), find("app:none")), (None, None));
    }
}
