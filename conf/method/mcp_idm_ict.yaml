defaults: [reg_idm_ict, _self_]
_target_: simstudy.methods.built_in.RegIdmIct
label: MCP IDM-ICT
penalty: mcp
mixes: [1]
grid: null
