defaults: [reg_idm_ict, _self_]
_target_: simstudy.estimators.methods.RegIdmIct
label: MCP IDM-ICT
penalty: mcp
mixes: [1]
grid: null
