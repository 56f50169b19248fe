# Sourced by scripts/environment: makes .conda from environment.yml, and keeps it up to date.

conda_folder=$root/.conda
# What the environment was made from, and where: it cannot be moved.
conda_record=$conda_folder/made-from.txt
# Beside the folder, which must not exist when conda starts.
conda_unfinished=$root/.conda.unfinished

conda_tool() {
    # A shell may know them only as functions, which set these variables.
    for tool in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        command -v "$tool" && return
    done
    return 1
}

conda_packages() { sed -n '/^dependencies:/,$s/^ *- *\([^ #]*\).*/\1/p' "$root/environment.yml"; }

conda_recipe() {
    (cd "$root" && pwd -P)
    conda_packages
}

# A .conda that someone else made is used as it is, and never removed.
conda_is_ready() {
    [[ -e $conda_folder && ! -e $conda_unfinished ]] &&
        [[ ! -e $conda_record || $(cat "$conda_record") == "$(conda_recipe)" ]]
}

make_conda() {
    local tool packages=()
    tool=$(conda_tool) || fail "none of micromamba, mamba and conda was found."
    while read -r package; do packages+=("$package"); done < <(conda_packages)
    echo "Making .conda from environment.yml with $tool, which takes a minute or more"
    touch "$conda_unfinished"
    rm -rf "$conda_folder"
    # Given the file itself, these tools would add the user's own channels to ours.
    "$tool" create --yes --quiet --prefix "$conda_folder" --override-channels \
        --channel conda-forge "${packages[@]}" </dev/null ||
        fail "$tool could not make .conda: see above. Try again, or take the wheel of dolfinx" \
            "with DDGOAL_SETUP=wheel."
    conda_recipe >"$conda_record"
    rm "$conda_unfinished"
}
